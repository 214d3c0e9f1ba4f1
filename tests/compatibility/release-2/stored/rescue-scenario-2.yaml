# Four collapsed buildings and twelve robots, for --mission=released_rescue:Rescue. Lengths are metres on
# the Robotarium's floor. `need` is the scouting, digging and medicine that a site calls for.
format: 1
mission: released_rescue:Rescue
description: Most people are trapped at the school and the market, and most robots are elsewhere.
units: {length: m}
teams:
  - {name: school, position: [-0.9, 0.48], size: [1.1, 0.76], weight: 2, site: {trapped: 55, need: [1, 2, 1]}}
  - {name: depot, position: [0.9, 0.48], size: [1.1, 0.76], site: {trapped: 6, need: [1, 1, 1]}}
  - {name: clinic, position: [-0.9, -0.52], size: [1.1, 0.76], site: {trapped: 10, need: [0.5, 1, 1]}}
  - {name: market, position: [0.9, -0.52], size: [1.1, 0.76], site: {trapped: 36, need: [1, 1, 2]}}
links: [[school, depot], [school, clinic], [depot, market], [clinic, market]]
robots:
  - {name: s1, team: school, capability: {scouting: 1.5}}
  - {name: s2, team: depot, capability: {scouting: 1}}
  - {name: s3, team: clinic, capability: {scouting: 1}}
  - {name: s4, team: market, capability: {scouting: 1.5}}
  - {name: d1, team: depot, capability: {digging: 2}}
  - {name: d2, team: depot, capability: {digging: 1.5}}
  - {name: d3, team: clinic, capability: {digging: 1}}
  - {name: d4, team: market, capability: {digging: 0.8}}
  - {name: m1, team: school, capability: {medicine: 0.8}}
  - {name: m2, team: clinic, capability: {medicine: 2}}
  - {name: m3, team: clinic, capability: {medicine: 1.5}}
  - {name: m4, team: depot, capability: {digging: 0.3, medicine: 1}}
