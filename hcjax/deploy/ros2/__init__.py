"""Robots over ROS 2. Only functions here import `rclpy`, which users bring."""
