"""What knows nothing of queues: files, consoles, threads, figures and progress bars."""
