format: 1
policies: [horizon-1.npz]
seeds: [1, 2]
count: 4
fixed: {teams: 3, max_steps: 3}
