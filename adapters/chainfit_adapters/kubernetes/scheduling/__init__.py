"""What the scheduler and the admission plugins would do with a pod, known before it is made."""
