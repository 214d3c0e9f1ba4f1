// Fills the page in, and connects its controls.

const STEP_MILLISECONDS = 600;
const views = runs.map((run) => new (map.symbols ? SymbolView : TileView)(run));
let player = null;

function drawMaps() {
  for (const view of views) if (view.run.shown) view.draw();
  byId("zoom-out").disabled = chosen.zoom === 1;
}

function goTo(step) {
  chosen.step = clamp(step, 0, lastStep);
  byId("step").value = chosen.step;
  byId("when").textContent = `Step ${chosen.step} of ${lastStep}`;
  drawMaps();
  drawTotalChart();
  for (const history of document.querySelectorAll(".history")) history.markStep();
  if (byId("next-only").checked) listTransfers();
  transferTable.reveal((transfer) => transfer.step === chosen.step + 1);
}

function arrange() {
  const count = shownRuns().length;
  const fitting = Math.floor(byId("maps").clientWidth / (map.symbols ? 560 : clamp(22 / map.side, 340, 600)));
  const rows = Math.ceil(count / Math.max(fitting, 1));
  byId("maps").style.gridTemplateColumns = `repeat(${Math.ceil(count / rows)}, 1fr)`;
  for (const view of views) view.figure.hidden = !view.run.shown;
  listTeams();
  listTransfers();
  goTo(chosen.step);
}

function follow(team) {
  chosen.team = team === chosen.team ? null : team;
  byId("unfollow").hidden = chosen.team === null;
  byId("unfollow").textContent = `Only ${shortened(teams.name[team] ?? "", 40)} \u2715`;
  teamTable.reveal((listed) => listed === chosen.team);
  listTransfers();
  drawMaps();
}

function setPlaying(playing) {
  clearInterval(player);
  player = null;
  byId("play").textContent = playing ? "Pause" : "Play";
  if (!playing) return;
  if (chosen.step === lastStep) goTo(0);
  player = setInterval(() => {
    goTo(chosen.step + 1);
    if (chosen.step === lastStep) setPlaying(false);
  }, clamp(20000 / lastStep, 30, STEP_MILLISECONDS));
}

function panTo(x, y) {
  const inset = 0.5 / chosen.zoom;
  chosen.x = clamp(x, inset, 1 - inset);
  chosen.y = clamp(y, inset * map.height, (1 - inset) * map.height);
  drawMaps();
}

function zoomBy(factor, [x, y] = [chosen.x, chosen.y]) {
  const before = chosen.zoom;
  chosen.zoom = clamp(before * factor, 1, map.symbols ? 1000 : Math.max(0.5 / map.side, 2));
  const kept = before / chosen.zoom;
  panTo(x + (chosen.x - x) * kept, y + (chosen.y - y) * kept);
}

function showTip(view, event) {
  const team = view.teamAt(event.offsetX, event.offsetY);
  const tip = byId("tip");
  tip.hidden = team === null;
  view.canvas.style.cursor = team !== null ? "pointer" : chosen.zoom > 1 ? "grab" : "";
  if (team === null) return;
  const { amount, marks } = teamState(view.run, team);
  const crews = rolesPresent.map((role) => {
    const others = content.statuses.map(([name, status]) => [marks[markOf(role, status)], name]).filter(([count]) => count);
    return `${roles[role].name} ${marks[role]}${others.map(([count, name]) => ` + ${count} ${name}`).join("")}`;
  }).join(", ");
  const facts = `${capitalised(words.noun)} ${withUnit(amount)}, weight ${brief(teams.weight[team])}`;
  tip.replaceChildren(element("b", {}, teams.name[team]), `\n${facts}\n${crews}`);
  tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${event.clientY + 14}px`;
}

function connectMap(view) {
  const { canvas } = view;
  const pointed = (event) => view.toMap(event.offsetX, event.offsetY);
  let dragged = 0;
  canvas.onpointerdown = () => (dragged = 0);
  canvas.onpointerleave = () => (byId("tip").hidden = true);
  canvas.onpointermove = (event) => {
    showTip(view, event);
    if (!event.buttons) return;
    dragged += Math.hypot(event.movementX, event.movementY);
    panTo(chosen.x - event.movementX / view.scale, chosen.y + event.movementY / view.scale);
  };
  canvas.onclick = (event) => dragged < 5 && follow(view.teamAt(event.offsetX, event.offsetY));
  canvas.ondblclick = (event) => zoomBy(2, pointed(event));
  canvas.onwheel = (event) => {
    if (!event.ctrlKey) return; // Browsers report a pinch as the wheel with Ctrl.
    event.preventDefault();
    zoomBy(Math.exp(-clamp(event.deltaY, -40, 40) / 100), pointed(event));
  };
}

function keyEntry(name, ...parts) {
  byId("no-work").before(element("span", {}, shape("svg", { viewBox: "-1.6 -1.6 3.2 3.2" }, ...parts), ` ${name}`));
}

function describe() {
  byId("title").textContent = `${counted(teamCount, "team")}, ${counted(robots.name.length, "robot")}`;
  for (const node of document.querySelectorAll("[data-word]")) {
    const word = words[node.dataset.word];
    node.textContent = node.matches("th") ? capitalised(word) : word;
  }
  byId("no-work").hidden = !content.measuresWork;
  byId("key").prepend(...rolesPresent.map((role) => {
    const { name, count, covers } = roles[role];
    const cell = covers && !map.symbols ? ", each in its Voronoi cell" : "";
    return element("span", {}, roleMark(role), ` ${name} (${wholeFormat.format(count)})${cell}`);
  }));
  if (runs.some((run) => run.closed.some((links) => links.length))) {
    keyEntry("closed link", shape("path", { d: "M-1.6 0h.9m1.4 0h.9M-.1-1.2v2.4M.1-1.2v2.4", stroke: colours.ink, "stroke-width": 0.25 }));
  }
  for (const [name, status, role] of content.statuses) {
    keyEntry(name, ...content.marks[markOf(role, status)].map(([outline, scale, fill, stroke]) =>
      shape("polygon", { points: OUTLINES[outline].join(" "), transform: `scale(${scale})`, fill, stroke, "stroke-width": 0.25 })));
  }
  byId("rule").prepend(`${content.rule} `);
  byId("stalls").append(...runs.flatMap((run) =>
    run.stalledBecause.map((reason) => element("li", {}, dot(run), `${run.policy} stalled. ${reason}`))));
  byId("description").textContent = content.description;
  const parameters = Object.entries(content.parameters).map(([name, value]) =>
    `${name} ${typeof value === "string" ? value : brief(value, 4)}`);
  byId("parameters").textContent = `Parameters: ${parameters.join(" \u00b7 ")}`;
  byId("scale-name").textContent = words.scale;
  const stops = heatColours.filter((_, level) => level % 15 === 0);
  byId("scale").style.backgroundImage = `linear-gradient(to right, ${stops})`;
  for (const level of [0, 0.5, 1]) {
    byId("scale").append(element("span", {}, brief(map.peak * level ** (1 / map.gamma))));
  }
  const discs = `A disc's area shows its team's ${words.measure}, not its region. The largest in view are named.`;
  byId("map-note").append(" ", map.symbols ? discs : `Colour shows density, and a region's number is its total ${words.measure}.`);
}

describe();
listPolicies();
views.forEach(connectMap);
byId("maps").append(...views.map((view) => view.figure));
byId("step").max = lastStep;
byId("step").oninput = (event) => {
  setPlaying(false);
  goTo(Number(event.target.value));
};
byId("play").onclick = () => setPlaying(player === null);
byId("zoom-in").onclick = () => zoomBy(1.6);
byId("zoom-out").onclick = () => zoomBy(1 / 1.6);
byId("logarithmic").onchange = drawTotalChart;
byId("search").oninput = listTeams;
byId("next-only").onchange = listTransfers;
byId("unfollow").onclick = () => follow(null);
addEventListener("resize", arrange);
arrange();
