format: 1
description: Every key of format 1.
floor: [3, 2]
period: 0.05
robot: {radius: 0.06, top_speed: 0.3}
most_robots: 6
tracker: {noise: 0.001, latency: 0.05}
ros2:
  pose_topic: "/tracker/{robot}"
  command_topic: "/{robot}/drive"
  command_type: TwistStamped
  names: {s1: tb3_0, f1: tb3_1}
  network: loopback
  wait: 5
