"""What is made from a study's stored runs: tables, plots, the HTML report and exports."""
