"""Running a job: its checks, its compiled loops, their scheduling, and evaluation on the host."""
