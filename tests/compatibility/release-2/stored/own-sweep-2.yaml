format: 1
policies: [stay]
seeds: [1, 2]
count: 4
fixed: {teams: 2, max_steps: 2}
