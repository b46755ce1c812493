// `onPoint` gets the [sender, receiver] circuits of the slot under the pointer, and its description.
function drawGantt(holder, timeline, end, switches, chosenPhase, onPoint) {
  const rows = switches + timeline.some(([kind]) => kind === "fallback");
  const [left, width, pitch] = [64, holder.clientWidth, Math.max(Math.min(26, 320 / rows), 3)];
  const bottom = 4 + rows * pitch;
  const svg = freshSvg(holder, width, bottom + 40, "What each switch does during the step");
  const x = linearScale(0, end, left, width - 24, Math.max(width / 110, 3));
  for (const tick of x.ticks) {
    add(svg, "line", { class: "grid", x1: x(tick), x2: x(tick), y1: 0, y2: bottom + 4 });
    label(svg, x(tick), bottom + 13, seconds(tick));
  }
  label(svg, (left + width) / 2, bottom + 31, "time since the step began");
  for (let row = 0; row < rows; row += Math.ceil(14 / pitch)) {
    label(svg, left - 6, 4 + (row + 0.5) * pitch, row < switches ? `switch ${row}` : "fallback", "end");
  }
  const [changes, lastOutputs] = [new Array(rows).fill(0), []];
  for (const [kind, phase, owner, start, duration, dark, outputs] of timeline) {
    const row = owner ?? switches;
    const faded = chosenPhase === null || chosenPhase === phase ? "" : " faded";
    const box = (from, length) => ({ x: x(from), y: 4 + (row + 0.1) * pitch, width: Math.max(x(length) - left, 0.6), height: 0.8 * pitch });
    if (dark) add(svg, "rect", { class: `dark${faded}`, ...box(start - dark, dark) });
    // The shade changes with the circuits, so those held over many rounds look like the one slot that they are.
    if (dark || !outputs || outputs !== lastOutputs[row]) changes[row]++;
    lastOutputs[row] = outputs;
    const shade = changes[row] % 2 ? "" : " odd";
    const slot = add(svg, "rect", { class: `slot ${kind}${shade}${faded}`, ...box(start, duration) });
    if (timeline.length < 100) slot.setAttribute("tabindex", 0);
    slot.onmouseenter = slot.onfocus = () => {
      const circuits = [...unpack(outputs, Int16Array).entries()].filter(([, receiver]) => receiver >= 0);
      const where = owner === null ? "Fallback network" : `Switch ${owner}, ${kind}`;
      const count = circuits.length === 1 ? "1 circuit" : `${circuits.length} circuits`;
      onPoint(circuits, `${where}: ${seconds(duration)} from ${seconds(start)}${outputs ? `, ${count}` : ""}`);
    };
    slot.onmouseleave = slot.onblur = () => onPoint([], "");
  }
}
