// Held circuits as a ring of racks. Each link is [sender, receiver, circuits, bytes, share of the time that it is busy].
function drawTopology(holder, held, labels) {
  const size = Math.min(holder.clientWidth, 460);
  const svg = freshSvg(holder, holder.clientWidth, size, "The circuits that are held, and the load of each");
  const readout = addHtml(holder, "p", "readout");
  const [middle, radius] = [size / 2, size / 2 - 62];
  const angleOf = new Map(held.order.map((rack, place) => [rack, (2 * Math.PI * place) / held.order.length - Math.PI / 2]));
  const at = (rack, distance) => [middle + distance * Math.cos(angleOf.get(rack)), middle + distance * Math.sin(angleOf.get(rack))];
  const busiest = Math.max(...held.links.map(([, , , , busy]) => busy));
  const describe = ([sender, receiver, circuits, load, busy]) =>
    `${labels[sender]} → ${labels[receiver]}: ${bytes(load)} on ${circuits} ${circuits === 1 ? "circuit" : "circuits"}, busy ${(100 * busy).toFixed(0)}% of the phase`;
  const heaviest = held.links.find(([, , , , busy]) => busy === busiest);
  const resting = heaviest ? `Busiest: ${describe(heaviest)}` : "";
  readout.textContent = resting;

  for (const link of [...held.links].sort(([, , , , one], [, , , , other]) => one - other)) {
    const [sender, receiver, circuits, , busy] = link;
    const [[x1, y1], [x2, y2]] = [at(sender, radius - 5), at(receiver, radius - 5)];
    // It bows inwards and to one side, so that the two directions between a pair of racks stay apart.
    const [cx, cy] = [0.7 * (x1 + x2) / 2 + 0.3 * middle + 0.08 * (y2 - y1), 0.7 * (y1 + y2) / 2 + 0.3 * middle - 0.08 * (x2 - x1)];
    const colour = `rgb(${colourAt(IDLE_TO_BUSY, busy)})`;
    const group = add(svg, "g", { class: "link", stroke: colour, fill: colour });
    add(group, "path", { d: `M${x1} ${y1}Q${cx} ${cy} ${x2} ${y2}`, fill: "none", "stroke-width": Math.min(0.6 + 0.7 * circuits, 5) });
    const turn = (Math.atan2(y2 - cy, x2 - cx) * 180) / Math.PI;
    add(group, "path", { d: "M-8 0L-15 2.5V-2.5Z", transform: `translate(${x2} ${y2}) rotate(${turn})` });
    group.onmouseenter = () => (readout.textContent = describe(link));
    group.onmouseleave = () => (readout.textContent = resting);
  }
  for (const rack of held.order) {
    const [cx, cy] = at(rack, radius);
    add(svg, "circle", { cx, cy, r: held.order.length > 32 ? 3 : 4.5, fill: "var(--ink)" });
    const degrees = (angleOf.get(rack) * 180) / Math.PI;
    const onLeft = degrees > 90;
    const name = labels[rack].length > 7 ? `…${labels[rack].slice(-6)}` : labels[rack];
    label(svg, ...at(rack, radius + 9), name, onLeft ? "end" : "start", onLeft ? degrees - 180 : degrees);
  }
}

// It can be seen on a light page and on a dark one.
const IDLE_TO_BUSY = [[150, 160, 170], [61, 155, 217], [230, 159, 0], [213, 60, 0]];
