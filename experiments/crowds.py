"""A scenario that crowds a floor."""

import hcjax


def crossing(robots: int) -> hcjax.Scenario:
    """Returns six regions. Most robots start in the west, and are wanted diagonally opposite."""
    names, masses = ["nw", "n", "ne", "sw", "s", "se"], [1, 12, 60] * 2
    teams = [
        {
            "name": name,
            "position": [1.08 * (index % 3 - 1), 0.5 - index // 3],
            "size": [0.8, 0.8],
            "fire": {"hotspots": [{"offset": [0, 0], "radius": 0.15, "mass": mass}]},
        }
        for index, (name, mass) in enumerate(zip(names, masses, strict=True))
    ]
    sensors = [{"name": f"s_{name}", "kind": "sensor", "team": name} for name in names]
    fighters = [
        {"name": f"f{n}", "kind": "firefighter", "team": names[n % 2 * 3], "capacity": 10 / robots}
        for n in range(robots - len(names))
    ]
    links = [
        pair.split("-")
        for pair in ["nw-se", "sw-ne", "n-s", "nw-n", "sw-s", "n-se", "s-ne", "ne-se"]
    ]
    return hcjax.parse_scenario({"teams": teams, "links": links, "robots": sensors + fighters})
