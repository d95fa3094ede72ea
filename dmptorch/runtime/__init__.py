"""What runs around any method: the loop, TensorBoard, checkpoints and ranks."""
