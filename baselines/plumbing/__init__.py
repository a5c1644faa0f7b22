"""What knows nothing of queues: files, threads, figures and progress bars."""
