"""Policy gradients on Gymnasium environments and on compiled dynamics."""
