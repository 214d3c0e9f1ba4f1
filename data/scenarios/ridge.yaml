# Four teams. The worst fire is on the ridge, and the firefighters start elsewhere.
format: 1
teams:
  - name: ridge
    position: [0, 0]
    size: [1.4, 1.4]
    weight: 2
    fire:
      hotspots:
        - {offset: [-0.25, 0.2], radius: 0.2, mass: 22}
        - {offset: [0.3, -0.25], radius: 0.15, mass: 12}
  - name: valley
    position: [3, 0.4]
    size: [1.2, 1.2]
    fire:
      hotspots: [{offset: [0.2, -0.1], radius: 0.15, mass: 6}]
  - name: orchard
    position: [0.6, 2.6]
    size: [1.2, 1.2]
    fire:
      grid: [[0, 2, 1], [1, 9, 4], [0, 3, 2]]
  - name: village
    position: [3.4, 2.9]
    size: [1.2, 1.2]
    weight: 1.5
    fire:
      hotspots: [{offset: [-0.1, 0.1], radius: 0.25, mass: 16}]
links: [[ridge, valley], [ridge, orchard], [valley, village], [orchard, village]]
robots:
  - {name: s1, kind: sensor, team: ridge}
  - {name: s2, kind: sensor, team: valley}
  - {name: s3, kind: sensor, team: orchard}
  - {name: s4, kind: sensor, team: village}
  - {name: s5, kind: sensor, team: orchard, speed: 1.4}
  - {name: f1, kind: firefighter, team: valley, capacity: 1.5, speed: 0.8}
  - {name: f2, kind: firefighter, team: valley, capacity: 2}
  - {name: f3, kind: firefighter, team: valley}
  - {name: f4, kind: firefighter, team: orchard, capacity: 1.2, speed: 1.2}
  - {name: f5, kind: firefighter, team: orchard, capacity: 0.8}
  - {name: f6, kind: firefighter, team: orchard, capacity: 1.8}
  - {name: f7, kind: firefighter, team: village, capacity: 0.6}
