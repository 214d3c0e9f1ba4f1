// A map of regions at true scale, with heat maps and robots.

const heatLevels = shapes.levels.map(decode);
const heatCanvas = element("canvas");
// A tile of this side has room for its amount.
const ROOMY_SIDE = 64;

class TileView extends MapView {
  measureTeams() {
    return teams.size.map((size) => size.map((length) => Math.max(length * this.scale, 2)));
  }

  drawTeams(moves) {
    for (const team of this.visible.toReversed()) this.drawTile(team);
    this.drawArrows(moves);
    if (this.side >= 16) for (const team of this.visible) this.drawCrew(team);
  }

  drawTile(team) {
    const { pen } = this;
    const { x, y, width, height } = this.tiles[team];
    const box = [x - width / 2, y - height / 2, width, height];
    const amount = this.amounts[team];
    const index = shapeAt(this.run, team);
    const fading = Math.min(amount / (shapes.largest[index] || 1), 1) ** map.gamma;
    const levels = heatLevels[index];
    if (amount > 0 && levels.length > 1) {
      const image = new ImageData(shapes.columns[index], levels.length / shapes.columns[index]);
      image.data.fill(255);
      levels.forEach((level, i) => image.data.set(colours.heat[Math.floor(level * fading)], 4 * i));
      Object.assign(heatCanvas, { width: image.width, height: image.height });
      heatCanvas.getContext("2d").putImageData(image, 0, 0);
      pen.drawImage(heatCanvas, ...box);
    } else {
      pen.fillStyle = amount > 0 ? heatColours[Math.floor(levels[0] * fading)] : colours.nowork;
      pen.fillRect(...box);
    }
    Object.assign(pen, { strokeStyle: colours.border, lineWidth: 0.9 });
    if (this.side >= 10) pen.strokeRect(...box);
    if (this.side >= ROOMY_SIDE && amount > 0) {
      this.write(brief(amount), x + width / 2 - 4, y + height / 2 - 9, colours.ink, "right", 12);
    }
  }

  // Puts robots at their stations, or else in a row below their tile.
  drawCrew(team) {
    const { x, y, width, height } = this.tiles[team];
    const inTile = ([across, up]) => [x + across * width, y - up * height];
    const waiting = [];
    let line = y - height / 2 + 7;
    // Only those at work, whose mark is their role, have formations.
    marksAt(this.run, team).forEach((count, role) => {
      const formation = content.formations[`${shapeAt(this.run, team)},${role},${count}`];
      if (!formation) return count && waiting.push([role, count]);
      const [[places, borders], { colour, mark }] = [formation, roles[role]];
      this.strokeLines(borders.map((border) => border.map(inTile)), `${colour}90`, 1);
      for (const place of places) this.drawMark(role, ...inTile(place));
      if (places.length === count) return;
      this.write(mark + count, x - width / 2 + 2, line, colour, "left");
      line += this.typeSize;
    });
    this.lineUp(waiting, x, y + height / 2 + this.marker / 2 + 4, width);
  }

  // Names the largest amounts first, and leaves out a name that would cover another.
  drawLabels() {
    const labels = [];
    this.visible.forEach((team, rank) => {
      const { x, y, width, height } = this.tiles[team];
      const leads = rank < map.leading && this.amounts[team] > 0;
      if (!leads && this.side < 24) return;
      const amount = leads && this.side < ROOMY_SIDE ? ` \u00b7 ${withUnit(this.amounts[team])}` : "";
      const size = leads ? Math.max(this.typeSize, 13) : this.typeSize;
      let letters = clamp(Math.floor(2.7 * width / this.typeSize), 14, 80);
      let name;
      do name = shortened(teams.name[team], letters--) + amount;
      while (letters > 3 && this.widthOf(name, size, leads) > this.width - 2);
      const half = this.widthOf(name, size, leads) / 2 + 1;
      const middle = leads || (x > 0 && x < this.width) ? clamp(x, half, this.width - half) : x;
      const beside = labels.filter((other) => Math.abs(other.middle - middle) < other.half + half);
      // A leading name may also go below its tile, or across it.
      const lines = (leads ? [-1, 1, 0] : [-1]).map((side) => y + side * (height / 2 + 0.55 * size + 2));
      const line = lines.find((one) => beside.every((other) => Math.abs(other.line - one) >= size + 1));
      if (line === undefined) return;
      labels.push({ middle, line, half });
      this.write(name, middle, line, colours.ink, "center", size, leads);
    });
  }

  edgePoint({ x, y, width, height }, angle, gap) {
    // Where tiles are far enough apart, an arrow also keeps clear of names and crews.
    const clearance = clamp((gap - 1.4 * this.side) / 3, 0, this.typeSize + 2);
    const margin = Math.min(this.side / 15, 4);
    const [dx, dy] = [Math.cos(angle), Math.sin(angle)];
    const reach = 1 / Math.max(Math.abs(dx) / (width / 2 + margin), Math.abs(dy) / (height / 2 + margin + clearance));
    return [x + reach * dx, y + reach * dy];
  }
}
