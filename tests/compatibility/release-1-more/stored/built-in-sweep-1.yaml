format: 1
policies: [stay, gnn-horizon]
seeds: [1, 2]
count: 4
fixed: {teams: 3, max_steps: 3}
