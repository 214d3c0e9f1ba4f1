format: 1
policies: [stay, gnn-paper, paper-run-2]
seeds: [1, 2]
count: 4
family: ring
fixed: {teams: 3, max_steps: 2}
grid: {cost_weight: [0.5]}
random: {decay_time: {low: 1, high: 16, scale: log}}
draws: 1
draw_seed: 2
