"""Samples of losses, and scenarios by line of business."""
