# Four fires and twelve robots on the Robotarium's floor, which is 3.2 by 2 m. Lengths are metres.
format: 1
description: The firefighters start at the two small fires, and the large ones have only sensors.
units: {length: m}
teams:
  - name: forest
    position: [-0.9, 0.48]
    size: [1.1, 0.76]
    weight: 2
    fire:
      hotspots:
        - {offset: [-0.25, 0.08], radius: 0.14, mass: 22}
        - {offset: [0.26, -0.1], radius: 0.12, mass: 14}
  - name: meadow
    position: [0.9, 0.48]
    size: [1.1, 0.76]
    fire:
      hotspots: [{offset: [0.1, 0], radius: 0.17, mass: 6}]
  - name: farm
    position: [-0.9, -0.52]
    size: [1.1, 0.76]
    fire:
      hotspots: [{offset: [-0.12, 0.02], radius: 0.16, mass: 9}]
  - name: town
    position: [0.9, -0.52]
    size: [1.1, 0.76]
    weight: 1.5
    fire:
      hotspots:
        - {offset: [-0.22, -0.08], radius: 0.13, mass: 12}
        - {offset: [0.24, 0.1], radius: 0.15, mass: 14}
links: [[forest, meadow], [forest, farm], [meadow, town], [farm, town]]
robots:
  - {name: s1, kind: sensor, team: forest}
  - {name: s2, kind: sensor, team: meadow}
  - {name: s3, kind: sensor, team: farm}
  - {name: s4, kind: sensor, team: town}
  - {name: s5, kind: sensor, team: meadow}
  - {name: s6, kind: sensor, team: farm}
  - {name: f1, kind: firefighter, team: meadow, capacity: 2}
  - {name: f2, kind: firefighter, team: meadow, capacity: 1.5}
  - {name: f3, kind: firefighter, team: meadow}
  - {name: f4, kind: firefighter, team: farm, capacity: 1.8}
  - {name: f5, kind: firefighter, team: farm, capacity: 1.2}
  - {name: f6, kind: firefighter, team: farm, capacity: 0.8}
