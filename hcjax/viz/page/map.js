// What every map has, on a canvas. All the maps zoom and pan together.
// A subclass gives `measureTeams`, `drawTeams`, `drawLabels` and `edgePoint`.

const star = (corners, turn, outer, inner = outer) =>
  Array.from({ length: corners }, (_, i) => {
    const [angle, radius] = [2 * Math.PI * (i / corners + turn), i % 2 ? inner : outer];
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  });
// By Matplotlib's names for its markers.
const OUTLINES = {
  "^": [[0, -1.2], [1.15, 1], [-1.15, 1]],
  v: [[0, 1.2], [1.15, -1], [-1.15, -1]],
  s: star(4, 1 / 8, 1.41),
  D: star(4, 0, 1.25),
  o: star(16, 0, 1.1),
  "*": star(10, 0, 1.45, 0.6),
  X: [0, 1, 2, 3].flatMap((i) => [star(1, i / 4, 0.55), star(1, i / 4 + 0.08, 1.35), star(1, i / 4 + 0.17, 1.35)].flat()),
};
const FONT = getComputedStyle(document.body).fontFamily;
const heatColours = colours.heat.map((rgb) => `rgb(${rgb})`);

function shortened(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  const tail = Math.floor((most - 1) / 2);
  return `${letters.slice(0, most - 1 - tail).join("")}\u2026${letters.slice(-tail).join("")}`;
}

class MapView {
  constructor(run) {
    this.run = run;
    this.canvas = element("canvas", { role: "img", ariaLabel: `Map under ${run.policy}` });
    this.caption = element("p");
    const heading = element("figcaption", {}, element("h3", {}, dot(run), run.policy), this.caption);
    this.figure = element("figure", {}, heading, this.canvas);
    this.pen = this.canvas.getContext("2d");
  }

  toPixels([x, y]) {
    return [this.width / 2 + (x - chosen.x) * this.scale, this.height / 2 - (y - chosen.y) * this.scale];
  }

  toMap(x, y) {
    return [chosen.x + (x - this.width / 2) / this.scale, chosen.y - (y - this.height / 2) / this.scale];
  }

  teamAt(x, y) {
    const covers = (tile) =>
      Math.abs(x - tile.x) <= tile.width / 2 + 2 && Math.abs(y - tile.y) <= tile.height / 2 + 2;
    return this.visible.findLast((team) => covers(this.tiles[team])) ?? null;
  }

  draw() {
    const { run, pen } = this;
    const step = Math.min(chosen.step, run.steps);
    const moves = run.moves[step] ?? [];
    const next = step < run.steps ? `next, ${counted(moves.length, "transfer")}` : run.ending;
    this.caption.textContent = `Step ${step} \u00b7 ${words.noun} ${withUnit(run.total[step])} \u00b7 ${next}`;
    this.measure();
    const closed = (run.closed[step] ?? []).map((link) => content.links[link]);
    this.drawLinks(closed);
    this.visible = largestFirst.filter((team) => this.isVisible(this.tiles[team]));
    this.visible.sort((a, b) => this.amounts[b] - this.amounts[a]);
    this.drawTeams(moves);
    for (const link of closed) this.drawBar(link);
    this.drawLabels();
    for (const convoy of run.convoys[step] ?? []) this.drawConvoy(convoy);
    if (chosen.team !== null) {
      const { x, y, width, height } = this.tiles[chosen.team];
      Object.assign(pen, { strokeStyle: colours.ink, lineWidth: 2 });
      pen.strokeRect(x - width / 2 - 1, y - height / 2 - 1, width + 2, height + 2);
    }
    this.drawScale();
  }

  measure() {
    const { canvas } = this;
    this.width = canvas.clientWidth;
    const tallest = clamp(40 * map.height / map.side, map.symbols ? 700 : 460, Math.max(innerHeight - 150, 460));
    const fitted = Math.min(this.width - 16, tallest / map.height);
    this.height = Math.round(fitted * map.height) + 36;
    this.scale = fitted * chosen.zoom;
    this.side = map.side * this.scale;
    this.typeSize = clamp(6.5 + this.side / 12, 9, 14);
    this.marker = clamp(3 + this.side / 13, 4, 12);
    canvas.style.height = `${this.height}px`;
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.imageSmoothingEnabled = false;
    this.pen.lineJoin = "round";
    const step = Math.min(chosen.step, this.run.steps);
    this.amounts = this.run.amounts.subarray(step * teamCount, (step + 1) * teamCount);
    const sizes = this.measureTeams();
    this.tiles = teams.centre.map((centre, team) => {
      const [[x, y], [width, height]] = [this.toPixels(centre), sizes[team]];
      return { x, y, width, height };
    });
  }

  isVisible({ x, y, width, height }) {
    return x > -width && x < this.width + width && y > -height && y < this.height + height;
  }

  strokeLines(lines, colour, width) {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    for (const line of lines) {
      pen.beginPath();
      for (const [x, y] of line) pen.lineTo(x, y);
      pen.stroke();
    }
  }

  fillPolygon(corners, colour, rim = 0, strokeStyle = "#fff") {
    const { pen } = this;
    pen.beginPath();
    for (const [x, y] of corners) pen.lineTo(x, y);
    pen.closePath();
    Object.assign(pen, { fillStyle: colour, strokeStyle, lineWidth: rim });
    if (rim) pen.stroke();
    pen.fill();
  }

  widthOf(text, size, bold) {
    this.pen.font = `${bold ? "bold " : ""}${size}px ${FONT}`;
    return this.pen.measureText(text).width;
  }

  // A plate keeps text legible on arrows and on the darkest colours.
  write(text, x, y, colour, textAlign, size = this.typeSize, bold = false) {
    const { pen } = this;
    const width = this.widthOf(text, size, bold);
    const left = x - width * { left: 0, center: 0.5, right: 1 }[textAlign];
    pen.fillStyle = "#ffffffe0";
    pen.fillRect(left - 1.5, y - 0.6 * size, width + 3, 1.15 * size);
    Object.assign(pen, { fillStyle: colour, textAlign, textBaseline: "middle" });
    pen.fillText(text, x, y);
  }

  drawLinks(closed) {
    const centre = (team) => [this.tiles[team].x, this.tiles[team].y];
    const width = clamp(this.side / 45, 0.5, 2);
    this.strokeLines(content.links.map((link) => link.map(centre)), colours.link, width);
    const followed = content.links.filter((link) => link.includes(chosen.team));
    this.strokeLines(followed.map((link) => link.map(centre)), colours.muted, width + 0.5);
    this.pen.setLineDash([this.marker / 3, this.marker / 4]);
    this.strokeLines(closed.map((link) => link.map(centre)), colours.ink, this.marker / 8);
    this.pen.setLineDash([]);
  }

  // Returns a map from marks' lengths, ahead and to the right, to pixels, a `share` of the way between two teams.
  alongLink(link, share) {
    const [from, to] = link.map((team) => this.tiles[team]);
    const [heading, gap] = [Math.atan2(to.y - from.y, to.x - from.x), Math.hypot(to.x - from.x, to.y - from.y)];
    const [[x0, y0], [x1, y1]] = [this.edgePoint(from, heading, gap), this.edgePoint(to, heading + Math.PI, gap)];
    const [dx, dy] = [this.marker * Math.cos(heading), this.marker * Math.sin(heading)];
    return (ahead, right) => [x0 + share * (x1 - x0) + ahead * dx - right * dy, y0 + share * (y1 - y0) + ahead * dy + right * dx];
  }

  drawBar(link) {
    const at = this.alongLink(link, 0.5);
    this.strokeLines([[at(0, -0.8), at(0, 0.8)]], colours.ink, this.marker / 3.5);
  }

  // Keeps to the right of the link, so that those who meet both show.
  drawConvoy([source, destination, share, lane, role, count]) {
    const [at, right, { colour }] = [this.alongLink([source, destination], share), 0.6 + 1.5 * lane, roles[role]];
    if (count > 1) this.write(String(count), ...at(-1 - 0.4 * this.typeSize / this.marker, right), colour, "center");
    this.fillPolygon([at(1.45, right), at(0.45, right + 0.55), at(0.45, right - 0.55)], colour);
    this.drawMark(markOf(role, ON_THE_ROAD), ...at(0, right));
  }

  drawMark(mark, x, y) {
    for (const [shape, scale, fill, rim] of content.marks[mark]) {
      const half = scale * this.marker / 2;
      const corners = OUTLINES[shape].map(([u, v]) => [x + half * u, y + half * v]);
      this.fillPolygon(corners, fill, half / (rim === "white" ? 2.5 : 1.8), rim);
    }
  }

  // If the row will not fit, each kind gets one mark and a number.
  lineUp(counts, middle, y, width) {
    const pitch = this.marker + 3;
    const fits = counts.reduce((sum, [, count]) => sum + count, 0) * pitch <= Math.max(1.15 * width, 3 * pitch);
    const spans = counts.map(([, count]) => (fits ? count * pitch : pitch + 0.6 * this.typeSize * `${count}`.length));
    let x = middle - spans.reduce((a, b) => a + b, 0) / 2;
    counts.forEach(([mark, count], index) => {
      for (let i = 0; i < (fits ? count : 1); i++) this.drawMark(mark, x + pitch * (i + 0.5), y);
      if (!fits) this.write(String(count), x + pitch, y + 1, roles[mark % roles.length].colour, "left");
      x += spans[index];
    });
  }

  drawArrows(moves) {
    const { pen } = this;
    const routes = new Map();
    for (const move of moves) {
      const key = `${move.source},${move.destination},${move.role}`;
      routes.set(key, { ...move, count: (routes.get(key)?.count ?? 0) + 1 });
    }
    pen.globalAlpha = map.boldness;
    for (const { source, destination, role, count } of routes.values()) {
      const [from, to, bend] = [this.tiles[source], this.tiles[destination], roles[role].bend];
      const heading = Math.atan2(to.y - from.y, to.x - from.x);
      const gap = Math.hypot(to.x - from.x, to.y - from.y);
      const [x0, y0] = this.edgePoint(from, heading - bend, gap);
      const [x2, y2] = this.edgePoint(to, heading + Math.PI + bend, gap);
      const [x1, y1] = [(x0 + x2 + bend * (y2 - y0)) / 2, (y0 + y2 - bend * (x2 - x0)) / 2];
      const lineWidth = clamp(this.side / 40, 0.6, 2) * Math.min(count ** 0.6, 2.6);
      const angle = Math.atan2(y2 - y1, x2 - x1);
      // Between teams that nearly touch, an arrow shrinks to nothing.
      const ahead = (x2 - x0) * Math.cos(heading) + (y2 - y0) * Math.sin(heading);
      const length = Math.min(Math.min(this.side / 9, 5) + 2.6 * lineWidth, ahead / 1.2);
      if (length <= 0) continue;
      const back = (turn, share) =>
        [x2 - share * length * Math.cos(angle + turn), y2 - share * length * Math.sin(angle + turn)];
      Object.assign(pen, { strokeStyle: roles[role].colour, lineWidth });
      pen.beginPath();
      pen.moveTo(x0, y0);
      pen.quadraticCurveTo(x1, y1, ...back(0, 0.8));
      pen.stroke();
      this.fillPolygon([[x2, y2], back(0.4, 1.1), back(-0.4, 1.1)], roles[role].colour);
    }
    pen.globalAlpha = 1;
  }

  drawScale() {
    const length = roundLength(100 * map.unit / this.scale);
    const [end, y] = [1 + length / map.unit * this.scale, this.height - 4];
    this.strokeLines([[[1, y - 4], [1, y], [end, y], [end, y - 4]]], colours.muted, 1);
    const unit = units.length ?? (length === 1 ? "unit" : "units");
    this.write(`${brief(length)} ${unit}`, end + 6, y - 3, colours.muted, "left", 11);
  }
}
