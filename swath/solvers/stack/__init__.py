"""Stacks of images, which share patterns and are otherwise independent."""
