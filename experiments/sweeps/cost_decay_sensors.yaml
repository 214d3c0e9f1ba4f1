# How the price of travel, the fires' stubbornness and the share of sensors shape an episode.
format: 1
policies: [greedy, lookahead]
seeds: [0, 1]
count: 128
fixed:
  teams: 7
grid:
  cost_weight: [0.03, 0.1, 0.3, 1]
  decay_time: [2, 4, 8]
  sensor_share: [0, 0.2, 0.4]
