"""From a policy to robots: exports, the testbed client and Robotarium submissions."""
