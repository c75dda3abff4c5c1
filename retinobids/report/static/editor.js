// The editor of areas: its controls, its history, and keeping work until it is saved.
(() => {
  const figure = document.getElementById("editor");
  const data = JSON.parse(figure.querySelector("script[type='application/json']").textContent);
  const control = (name) => figure.querySelector(`[data-control=${name}]`);
  const checked = (name) => control(name).querySelector(":checked");
  const MOST_UNDOS = 100, ZOOM_STEP = 1.5, LARGEST_FILE_BYTES = 2 ** 24, DRAFTS = "retinobids corrections ";
  const names = [...data.names], hemispheres = {}, undone = [], done = [];
  const file = editorFile(data, hemispheres, names);
  const digests = Object.values(data.hemispheres).flatMap((side) => [side.mesh_digest, side.results_digest]);
  const draftKey = DRAFTS + [data.participant, ...digests].join(" ");
  const inForce = JSON.stringify(Object.values(data.hemispheres).map((side) => side.in_force));
  const fileName = `${data.participant}_corrections.json`;
  // A state is never changed, only replaced. `saved` is the one that the results or a file hold.
  let state, saved, map, selected = 1, isDraftKept = true;

  const hemi = () => control("hemi").value;
  const say = (text) => { control("status").textContent = text; };

  // Arrays come as the bytes of 32-bit differences: all the lowest bytes first, gzipped.
  async function unpack(text) {
    const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer()), count = bytes.length / 4;
    let sum = 0;
    return Int32Array.from({ length: count }, (_, k) => {
      const code = bytes[k] | bytes[count + k] << 8 | bytes[2 * count + k] << 16 | bytes[3 * count + k] << 24;
      return (sum += (code >>> 1) ^ -(code & 1));
    });
  }
  const unpackAll = async (packed) =>
    Object.fromEntries(await Promise.all(Object.entries(packed).map(async ([key, text]) => [key, await unpack(text)])));

  async function loadHemisphere(side) {
    const { x, y, first, second, third, ...others } = await unpackAll(side.arrays);
    const points = Float64Array.from({ length: 2 * x.length }, (_, k) => (k % 2 ? y : x)[k >> 1] * data.step_mm);
    const faces = new Int32Array(3 * first.length);
    first.forEach((vertex, face) => faces.set([vertex, vertex + second[face], vertex + third[face]], 3 * face));
    const [automatic, labels] = await Promise.all([side.automatic, side.in_force.labels].map(unpack));
    return { ...side, ...others, ...side.in_force, mesh: { points, faces }, codes: await unpackAll(side.codes), automatic, labels };
  }

  function refresh() {
    const { labels, verdict, comment } = state[hemi()], present = new Set(labels), key = control("map").value;
    const offered = [...names.keys()].filter((label) => label && (label <= data.our_count || label === selected || present.has(label)));
    control("area").replaceChildren(...offered.map((label) =>
      new Option(names[label] + (present.has(label) ? "" : " (not drawn)"), label, false, label === selected)));
    control("verdict").querySelector(`[value="${verdict}"]`).checked = true;
    if (control("comment").value !== comment) control("comment").value = comment;
    control("undo").disabled = !done.length;
    control("redo").disabled = !undone.length;
    control("remove").disabled = !present.has(selected);
    control("whole").disabled = checked("tool").value !== "drag";
    control("hint").textContent = checked("tool").dataset.hint.replace("{}", () => names[selected]);
    control("unsaved").hidden = state === saved;
    figure.querySelectorAll("[data-legend]").forEach((legend) => { legend.hidden = legend.dataset.legend !== key; });
    map.show(hemispheres[hemi()], labels, key);
  }

  function keepDraft() {
    const draft = JSON.stringify({ file: file.write(state), isSaved: state === saved, page: inForce });
    const store = () => localStorage.setItem(draftKey, draft);
    try {
      try {
        store();
      } catch {
        // The storage is full. Drafts that were saved as files can go.
        Object.keys(localStorage).filter((key) => key.startsWith(DRAFTS) && JSON.parse(localStorage[key]).isSaved)
          .forEach((key) => localStorage.removeItem(key));
        store();
      }
      isDraftKept = true;
    } catch {
      isDraftKept = false;
      if (state !== saved) say("This browser cannot keep your work through a reload. Save it before you leave.");
    }
  }

  function restoreDraft() {
    try {
      const draft = JSON.parse(localStorage.getItem(draftKey));
      if (!draft) return;
      // The results have changed since it was saved, so they have taken it up or superseded it.
      if (draft.isSaved && draft.page !== inForce) return localStorage.removeItem(draftKey);
      const restored = file.read(draft.file);
      if (isSame(restored, state)) return;
      done.push(state);
      state = restored;
      if (draft.isSaved) saved = state;
      const what = draft.isSaved ? "what you saved, which the results have not taken up yet" : "your unsaved work";
      say(`This is ${what}. Undo returns to the results as they are.`);
    } catch {
      isDraftKept = false;
    }
  }

  const isSame = (a, b) => Object.keys(a).every((side) => a[side].verdict === b[side].verdict
    && a[side].comment === b[side].comment && file.areEqual(a[side].labels, b[side].labels));

  function enter(next, message = "") {
    state = next;
    say(message);
    keepDraft();
    refresh();
  }

  function change(next, message) {
    if (isSame(next, state)) return say(message ?? "Nothing changed.");
    if (done.push(state) > MOST_UNDOS) done.shift();
    undone.length = 0;
    enter(next, message);
  }
  const withSide = (parts) => ({ ...state, [hemi()]: { ...state[hemi()], ...parts } });

  function step(from, to) {
    if (!from.length) return;
    to.push(state);
    enter(from.pop());
  }

  function relabel(labels) {
    if (new Set(labels).size - 1 > data.most_areas) return say(`A hemisphere has at most ${data.most_areas} areas.`);
    const completed = file.withFurtherAreas(hemi(), labels);
    const returned = file.areEqual(completed, labels) ? undefined : "Beyond hV4 and V3A, an automatic area can be changed or drawn over, but not removed.";
    change(withSide({ labels: completed }), returned);
  }

  function select(label) {
    selected = label || selected;
    refresh();
  }

  function addArea(event) {
    event.preventDefault();
    try {
      const label = file.labelOf(control("name").value);
      if (!label) throw Error("Type a name for the area first. It cannot be one that means no area.");
      control("name").value = "";
      control("tool").querySelector("[value=add]").checked = true;
      say("");
      select(label);
    } catch (error) {
      say(error.message);
    }
  }

  function save() {
    const link = Object.assign(document.createElement("a"), { download: fileName });
    link.href = URL.createObjectURL(new Blob([file.write(state)], { type: "application/json" }));
    link.click();
    saved = state;
    const folder = location.protocol === "file:" ? ` (${decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "")})` : "";
    enter(state, `Move ${fileName} from your downloads into the output folder, beside this page${folder}. Then run the same command again.`);
  }

  async function load() {
    const [chosen] = control("file").files;
    if (!chosen) return;
    try {
      if (chosen.size > LARGEST_FILE_BYTES) throw Error("It is too large to be a file of corrections.");
      const bytes = new Uint8Array(await chosen.arrayBuffer());
      const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8";
      change(file.read(new TextDecoder(encoding).decode(bytes)), `Loaded ${chosen.name}.`);
    } catch (error) {
      say(`${chosen.name} was not loaded. ${error.message}`);
    }
    control("file").value = "";
  }

  function connect() {
    const clicks = {
      undo: () => step(done, undone),
      redo: () => step(undone, done),
      reset: () => change(withSide({ labels: hemispheres[hemi()].automatic }), "This hemisphere has its automatic labels."),
      remove: () => relabel(state[hemi()].labels.map((label) => (label === selected ? 0 : label))),
      closer: () => map.zoom(ZOOM_STEP),
      further: () => map.zoom(1 / ZOOM_STEP),
      fit: map.fit,
      load: () => control("file").click(),
      add: addArea,
      save,
    };
    Object.entries(clicks).forEach(([name, action]) => control(name).addEventListener("click", action));
    ["hemi", "map", "tool"].forEach((name) => control(name).addEventListener("change", refresh));
    control("area").addEventListener("change", () => select(Number(control("area").value)));
    control("name").addEventListener("keydown", (event) => event.key === "Enter" && addArea(event));
    control("verdict").addEventListener("change", () => change(withSide({ verdict: checked("verdict").value })));
    // All that is typed at one go is one step of the history, and each letter is kept.
    let isTyping = false;
    control("comment").addEventListener("blur", () => { isTyping = false; });
    control("comment").addEventListener("input", () => {
      (isTyping ? enter : change)(withSide({ comment: control("comment").value }));
      isTyping = true;
    });
    control("file").addEventListener("change", load);
    figure.addEventListener("keydown", (event) => {
      if (!(event.ctrlKey || event.metaKey) || event.key.toLowerCase() !== "z" || event.target.matches("textarea, [type=text]")) return;
      event.preventDefault();
      clicks[event.shiftKey ? "redo" : "undo"]();
    });
    addEventListener("beforeunload", (event) => !isDraftKept && state !== saved && event.preventDefault());
  }

  async function start() {
    for (const [key, side] of Object.entries(data.hemispheres)) hemispheres[key] = await loadHemisphere(side);
    saved = state = file.eachSide((key) => {
      const { labels, verdict, comment } = hemispheres[key];
      return { labels, verdict, comment };
    });
    restoreDraft();
    map = editorMap(figure.querySelector("svg"), data, {
      names, relabel, say, select,
      selected: () => selected,
      tool: () => checked("tool").value,
      movesWholeBorder: () => control("whole").checked,
    });
    connect();
    control("all").disabled = false;
    refresh();
  }

  // The editor has its full height from the first, so that starting it moves nothing on the page.
  const observer = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    observer.disconnect();
    say("");
    start().then(() => "ready", () => {
      control("all").disabled = true;
      say("This browser cannot run the editor. Try a recent Firefox or Chrome.");
      return "unavailable";
    }).then((outcome) => { figure.dataset.state = outcome; });
  }, { rootMargin: "300px" });
  observer.observe(figure);
})();
