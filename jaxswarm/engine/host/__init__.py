"""Evaluation on the host: pools of workers, failures, the journal, and constraints that must never be crossed."""
