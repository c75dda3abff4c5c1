// The interactive surface. NiiVue draws it; the colours are worked out in viewer.py.
(() => {
  const figure = document.getElementById("viewer");
  const data = JSON.parse(figure.querySelector("script").textContent);
  const control = (name) => figure.querySelector(`select[name=${name}], input[name=${name}]`);
  const TYPES = { int16: Int16Array, uint8: Uint8Array, uint32: Uint32Array, float32: Float32Array };
  const NO_COLOUR = 255;
  const MARKER_MM = 1;
  const CLICK_PIXELS = 4;
  // Light from the eye keeps the colours that face the reader equal to the legend's.
  const HEADLIGHT = `#version 300 es
    precision highp float;
    in vec4 vClr;
    in vec3 vN;
    out vec4 color;
    void main() { color = vec4(vClr.rgb * (0.4 + 0.6 * abs(normalize(vN).z)), 1.0); }`;
  const hemispheres = {};
  let nv, shader, mesh, points, pressed, picked = null;

  const element = (tag, className, ...children) => {
    const made = document.createElement(tag);
    made.className = className;
    made.append(...children);
    return made;
  };
  const current = () => hemispheres[control("hemi").value];

  async function unpack(packed) {
    if (!("gzip" in packed)) {
      const entries = Object.entries(packed).map(async ([key, each]) => [key, await unpack(each)]);
      return Object.fromEntries(await Promise.all(entries));
    }
    const bytes = Uint8Array.from(atob(packed.gzip), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    return new TYPES[packed.type](await new Response(stream).arrayBuffer());
  }

  const distance = (vertex, [x, y, z]) =>
    Math.hypot(points[3 * vertex] - x, points[3 * vertex + 1] - y, points[3 * vertex + 2] - z);

  function vertexColours() {
    const hemi = current();
    const key = control("map").value;
    const palette = data.maps[key].palette;
    const codes = hemi.codes[key];
    const threshold = Number(control("threshold").value);
    const outlines = control("outlines").checked;
    const marker = picked === null ? null : points.subarray(3 * picked, 3 * picked + 3);
    const rgba = new Uint8Array(points.length / 3 * 4).fill(255);
    let coloured = 0;
    for (let vertex = 0; vertex < points.length / 3; vertex++) {
      const code = codes?.[vertex] ?? NO_COLOUR;
      const shown = code !== NO_COLOUR && !(threshold > 0 && !(hemi.confidence[vertex] >= threshold));
      let colour = shown ? palette[code] : Array(3).fill(hemi.greys[vertex]);
      if (outlines && hemi.outline[vertex]) colour = colour.map((level) => level * 0.25);
      if (marker && distance(vertex, marker) < MARKER_MM) colour = [255, 0, 255];
      rgba.set(colour, 4 * vertex);
      coloured += shown;
    }
    figure.dataset.coloured = coloured;
    return rgba;
  }

  function paint() {
    mesh.rgba255 = vertexColours();
    mesh.updateMesh(nv.gl);
    nv.drawScene();
    figure.querySelector("output").value = +Number(control("threshold").value).toPrecision(2);
  }

  function showSurface() {
    const hemi = current();
    const shape = control("shape").value;
    points = Float32Array.from(hemi.shapes[shape], (value) => value * data.step_mm);
    // The patch's vertices and faces come first, so the flat map is a prefix of the hemisphere.
    const faces = shape === "flat" ? hemi.faces.subarray(0, 3 * hemi.patch_faces) : hemi.faces;
    if (mesh) nv.removeMesh(mesh);
    mesh = new niivue.NVMesh(points, faces, "cortex", vertexColours(), 1, true, nv.gl);
    // The view turns about the patch, not about the whole hemisphere.
    const patch = points.subarray(0, 3 * hemi.indices.length);
    const along = [0, 1, 2].map((axis) => patch.filter((_, i) => i % 3 === axis));
    mesh.extentsMin = along.map((values) => values.reduce((a, b) => Math.min(a, b)));
    mesh.extentsMax = along.map((values) => values.reduce((a, b) => Math.max(a, b)));
    nv.addMesh(mesh);
    nv.setMeshShader(mesh.id, shader);
    nv.scene.volScaleMultiplier = shape === "flat" ? 1.15 : 1.1;
    const side = control("hemi").value === "L" ? -1 : 1;
    nv.setRenderAzimuthElevation(shape === "flat" ? 0 : side * 40, shape === "flat" ? 0 : -10);
    paint();
  }

  function showLegend() {
    const map = data.maps[control("map").value];
    const stops = map.palette.map((colour) => `rgb(${colour})`);
    const swatch = (colour, tag, className) => {
      const made = element(tag, className);
      made.style.background = colour;
      return made;
    };
    const ends = (first, last) =>
      element("div", "ends", element("span", "", first), element("span", "", last));
    let parts;
    if (map.kind === "angle") {
      // The palette runs from the hemisphere's own side through down, across and up.
      const left = control("hemi").value === "L";
      const gradient = `conic-gradient(from ${left ? 270 : 90}deg, ${left ? stops.reverse() : stops})`;
      parts = [swatch(gradient, "div", "wheel"), ends("left field", "right field")];
    } else if (map.kind === "areas") {
      const entries = data.areas.map(([name, colour]) => element("span", "", swatch(colour, "i", ""), name));
      parts = [element("p", "key", ...entries)];
    } else {
      parts = [swatch(`linear-gradient(to right, ${stops})`, "div", "bar"), ends(...map.ends)];
    }
    figure.querySelector(".legend").replaceChildren(...parts);
  }

  function showValues() {
    const rows = [];
    if (picked !== null) {
      const hemi = current();
      rows.push(["Vertex", hemi.indices[picked]]);
      for (const [key, map] of Object.entries(data.maps)) {
        const value = hemi.values[key]?.[picked] ?? NaN;
        const text = map.kind === "areas"
          ? data.areas[value - 1]?.[0] ?? "none"
          : Number.isNaN(value) ? "n/a" : `${+value.toPrecision(3)}${map.unit}`;
        rows.push([map.title, text]);
      }
      const position = [...hemi.shapes.folded.subarray(3 * picked, 3 * picked + 3)];
      rows.push(["RAS, mm", position.map((value) => Math.round(value * data.step_mm)).join(", ")]);
    }
    const cells = rows.flatMap(([name, text]) => [element("dt", "", name), element("dd", "", text)]);
    figure.querySelector(".readout").replaceChildren(...cells);
  }

  // The nearest corner of the frontmost face at a point of the screen, each axis in [-1, 1].
  // NiiVue's own picking reads an 8-bit depth, which can land on the other bank of a sulcus.
  function vertexAt(x, y) {
    const { renderAzimuth, renderElevation } = nv.scene;
    const [matrix] = nv.calculateMvpMatrix(null, undefined, renderAzimuth, renderElevation);
    const [sx, sy, depth] = [x, y, 0].map((origin, axis) =>
      Float32Array.from({ length: points.length / 3 }, (_, i) =>
        matrix[axis] * points[3 * i] + matrix[4 + axis] * points[3 * i + 1] +
        matrix[8 + axis] * points[3 * i + 2] + matrix[12 + axis] - origin));
    const cross = (a, b) => sx[a] * sy[b] - sy[a] * sx[b];
    let found = null;
    for (let i = 0; i < mesh.tris.length; i += 3) {
      const [a, b, c] = [mesh.tris[i], mesh.tris[i + 1], mesh.tris[i + 2]];
      const weights = [cross(b, c), cross(c, a), cross(a, b)];
      if (Math.min(...weights) * Math.max(...weights) < 0) continue;
      const sizes = weights.map(Math.abs);
      const corner = [a, b, c][sizes.indexOf(Math.max(...sizes))];
      if (sizes.some(Boolean) && (found === null || depth[corner] < depth[found])) found = corner;
    }
    return found;
  }

  function pick(event) {
    if (!(Math.hypot(event.x - pressed?.x, event.y - pressed?.y) <= CLICK_PIXELS)) return;
    const { left, top, width, height } = nv.canvas.getBoundingClientRect();
    const vertex = vertexAt(2 * (event.x - left) / width - 1, 1 - 2 * (event.y - top) / height);
    picked = vertex < current().indices.length ? vertex : null;
    showValues();
    paint();
  }

  async function start() {
    if (!document.createElement("canvas").getContext("webgl2")) {
      figure.dataset.state = "unavailable";
      return;
    }
    for (const [key, hemi] of Object.entries(data.hemispheres)) {
      hemispheres[key] = { patch_faces: hemi.patch_faces, ...(await unpack(hemi.arrays)) };
      control("hemi").add(new Option(hemi.name, key));
    }
    for (const [key, map] of Object.entries(data.maps)) control("map").add(new Option(map.title, key));
    control("threshold").max = data.max_confidence;
    control("threshold").parentElement.hidden = !data.max_confidence;
    figure.querySelector(".fallback").hidden = true;
    figure.querySelector(".live").hidden = false;

    nv = new niivue.Niivue({
      backColor: [1, 1, 1, 1],
      dragAndDropEnabled: false,
      isOrientCube: false,
      loadingText: "",
      logLevel: "error",
      show3Dcrosshair: false,
      sliceType: niivue.SLICE_TYPE.RENDER,
    });
    await nv.attachToCanvas(figure.querySelector("canvas"));
    shader = nv.setCustomMeshShader(HEADLIGHT);
    showSurface();
    showLegend();
    nv.canvas.addEventListener("pointerdown", (event) => { pressed = event; });
    nv.canvas.addEventListener("pointerup", pick);
    control("hemi").onchange = () => { picked = null; showSurface(); showLegend(); showValues(); };
    control("shape").onchange = showSurface;
    control("map").onchange = () => { paint(); showLegend(); };
    control("threshold").oninput = control("outlines").onchange = paint;
    figure.dataset.state = "ready";
  }

  // Starting only when in view keeps the top of the page quick.
  const watcher = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    watcher.disconnect();
    start();
  }, { rootMargin: "400px" });
  watcher.observe(figure);
})();
