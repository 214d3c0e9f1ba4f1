// A map of discs at the teams' true places, whose areas show the work.

const LEAST_RADIUS = 1.8;
// A label tries these directions, at each of these distances from its disc.
const DIRECTIONS = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [-1, -1], [1, 1], [-1, 1]];
const DISTANCES = [4, 20, 42, 70, 105];
const largestAmount = teams.largest[largestFirst[0]] || 1;

class SymbolView extends MapView {
  // Discs hardly grow with the zoom, so that zooming parts a cluster.
  measureTeams() {
    Object.assign(this, { side: this.side / chosen.zoom ** 0.85, typeSize: 12, marker: 7 });
    return Array.from(this.amounts, (amount) => {
      const diameter = Math.max(this.side * Math.sqrt(amount / largestAmount), 2 * LEAST_RADIUS);
      return [diameter, diameter];
    });
  }

  // Small discs lie on large ones, so that none is hidden.
  drawTeams(moves) {
    const { pen } = this;
    this.drawArrows(moves);
    for (const team of this.visible) {
      const [{ x, y, width }, amount] = [this.tiles[team], this.amounts[team]];
      const colour = heatColours[Math.floor(255 * Math.min(amount / map.peak, 1) ** map.gamma)];
      const [fillStyle, strokeStyle] = amount > 0 ? [colour, colours.rim] : [colours.nowork, colours.border];
      Object.assign(pen, { fillStyle, strokeStyle, lineWidth: 0.6 });
      pen.beginPath();
      pen.arc(x, y, width / 2, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
  }

  drawLabels() {
    const labelled = this.visible.slice(0, this.visible.length <= 16 ? 16 : map.labels);
    const labels = [];
    labelled.forEach((team, rank) => {
      const amount = this.amounts[team];
      const leads = rank < map.leading && amount > 0;
      const text = shortened(teams.name[team], 22) + (amount ? ` \u00b7 ${withUnit(amount)}` : "");
      const size = this.typeSize + (leads ? 2 : -1);
      const half = [this.widthOf(text, size, leads) / 2 + 3, size + 1];
      const middle = this.freePlace(team, half, labels, labelled);
      if (middle) labels.push({ team, text, size, leads, middle, half });
    });
    // A team with no label still shows those that are not at work.
    for (const team of this.visible.filter((one) => !labels.some((label) => label.team === one))) {
      const { x, y, width } = this.tiles[team];
      const idle = [...marksAt(this.run, team).entries()].filter(([mark, count]) => count && mark >= roles.length);
      this.lineUp(idle, x, y + (width + this.marker) / 2 + 2, 0);
    }
    for (const { team, size, middle: [u, v], half: [reach] } of labels) {
      const { x, y, width } = this.tiles[team];
      const end = [clamp(x, u - reach, u + reach), clamp(y, v - size, v)];
      const angle = Math.atan2(end[1] - y, end[0] - x);
      this.strokeLines([[[x + width / 2 * Math.cos(angle), y + width / 2 * Math.sin(angle)], end]], colours.ink, 0.7);
    }
    for (const { team, text, size, leads, middle: [u, v], half: [reach] } of labels) {
      this.write(text, u, v - size / 2, colours.ink, "center", size, leads);
      const crew = [...marksAt(this.run, team).entries()].filter(([, count]) => count);
      this.lineUp(crew, u, v + size / 2 + 1, 1.7 * reach);
    }
  }

  // Returns the middle of a label that is near, covers little, and meets no other.
  freePlace(team, [across, up], labels, labelled) {
    const { x, y, width } = this.tiles[team];
    let [best, least] = [null, Infinity];
    for (const gap of DISTANCES) {
      for (const [right, down] of DIRECTIONS) {
        const away = (width / 2 + gap) / Math.hypot(right, down);
        const [u, v] = [x + right * (away + across), y + down * (away + up)];
        const meets = (s, t, wide, high) => Math.abs(s - u) < across + wide && Math.abs(t - v) < up + high;
        if (u < across || u > this.width - across || v < up || v > this.height - up - 14) continue;
        if (labels.some(({ middle, half }) => meets(...middle, ...half))) continue;
        let cost = gap;
        for (const other of this.visible) {
          const { x: s, y: t, width: diameter } = this.tiles[other];
          if (meets(s, t, diameter / 2, diameter / 2)) cost += diameter ** 2 / 4 + 1000 * labelled.includes(other);
        }
        if (cost < least) [best, least] = [[u, v], cost];
      }
    }
    return best;
  }

  edgePoint({ x, y, width }, angle) {
    return [x + (width / 2 + 1.5) * Math.cos(angle), y + (width / 2 + 1.5) * Math.sin(angle)];
  }
}
