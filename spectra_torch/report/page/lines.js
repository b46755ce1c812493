const LOOKS = [["blue", ""], ["orange", "7 3"], ["green", "2 3"], ["pink", "9 3 2 3"]];

// Each of `series` has a name and [x, y] points; a null among them leaves a gap.
function drawLines(holder, { series, logarithmic, xTitle, yTitle, xText, ring, rule, onPick }) {
  const [width, height, left, bottom] = [holder.clientWidth, 280, 76, 236];
  const svg = freshSvg(holder, width, height, `${yTitle} against ${xTitle}`);
  const points = series.flatMap((line) => line.points).filter(Boolean);
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  const extent = (values) => [Math.min(...values), Math.max(...values)];
  const [low, high] = extent(ys);
  const across = [left + 10, width - 24, Math.max(width / 80, 3)];
  const x = logarithmic ? logScale(...extent(xs.filter(Boolean)), ...across) : linearScale(...extent(xs), ...across, true);
  const decade = (value, round) => 10 ** round(Math.log10(value));
  const margin = Math.max(0.1 * (high - low), 0.03 * high);
  const y = low > 0 && high > 20 * low
    ? logScale(decade(low, Math.floor), decade(high, Math.ceil), bottom, 10, 6)
    : linearScale(Math.max(low - margin, 0), high + margin, bottom, 10, 5);
  for (const tick of y.ticks) {
    add(svg, "line", { class: "grid", x1: left, x2: width - 14, y1: y(tick), y2: y(tick) });
    label(svg, left - 6, y(tick), seconds(tick), "end");
  }
  for (const tick of x.ticks) label(svg, x(tick), bottom + 14, xText(tick));
  label(svg, (left + width) / 2, height - 10, xTitle);
  label(svg, 8, bottom / 2, yTitle, "middle", -90);
  if (rule >= Math.min(...xs)) add(svg, "line", { stroke: "var(--grey)", x1: x(rule), x2: x(rule), y1: 10, y2: bottom });

  const legend = addHtml(holder, "p", "legend");
  series.forEach((line, index) => {
    const [colour, dashes] = LOOKS[index];
    const look = { fill: "none", stroke: `var(--${colour})`, "stroke-width": 2, "stroke-dasharray": dashes };
    const moves = line.points.map((point, at) => (point ? `${line.points[at - 1] ? "L" : "M"}${x(point[0])} ${y(point[1])}` : ""));
    add(svg, "path", { ...look, d: moves.join("") });
    for (const point of line.points.length < 80 ? line.points.filter(Boolean) : []) {
      const dot = add(svg, "circle", { cx: x(point[0]), cy: y(point[1]), r: 2.3, fill: look.stroke });
      add(dot, "title", {}, `${line.name}, ${xText(point[0])}: ${seconds(point[1])}`);
    }
    const entry = addHtml(legend, "span");
    add(add(entry, "svg", { width: 28, height: 8, style: "display: inline" }), "path", { ...look, d: "M0 4H24" });
    entry.append(line.name);
    legend.append(" ");
  });
  if (ring) add(svg, "circle", { cx: x(ring[0]), cy: y(ring[1]), r: 8, fill: "none", stroke: "var(--ink)", "stroke-width": 2 });
  svg.onclick = onPick && ((event) => onPick((value) => Math.abs(x(value) - event.offsetX)));
}
