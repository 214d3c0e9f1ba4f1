teams:
  - {name: west, position: [-0.6, 0], size: [0.8, 0.8], fire: {grid: [[30]]}}
  - {name: east, position: [0.6, 0], size: [0.8, 0.8]}
links: [[west, east]]
robots:
  - {name: s1, kind: sensor, team: west}
  - {name: s2, kind: sensor, team: east}
  - {name: f1, kind: firefighter, team: east, capacity: 20}
