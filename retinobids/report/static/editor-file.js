// The file of corrections, which io/derivatives/corrections.py reads too. The editor's state has,
// for each hemisphere, a `verdict`, a `comment` and `labels`: places in `names`, for all vertices.
const editorFile = (data, hemispheres, names) => {
  const isFurther = (label) => data.further.includes(names[label]);
  const areEqual = (a, b) => a.every((label, vertex) => label === b[vertex]);

  // Return the label of a name as it was typed, which is added to `names` if it is new.
  function labelOf(typed) {
    const name = typed.normalize("NFC").trim().replace(/\s+/g, " "), lower = name.toLowerCase();
    if (data.unlabelled.includes(lower)) return 0;
    if ([...name].length > data.longest_name) throw Error(`A name has at most ${data.longest_name} characters.`);
    if (/[\p{Cc}\p{Cs}\p{Cn}]/u.test(name)) throw Error("The name holds a character that cannot be written.");
    if (data.borders.includes(name)) throw Error(`${name} is the name of a border.`);
    const known = names.findIndex((each, label) => each === name || (label <= data.our_count && each.toLowerCase() === lower));
    return known >= 0 ? known : names.push(name) - 1;
  }

  // Return the further areas that no longer are what the program would fit around the others.
  function takenOver(hemi, labels) {
    const { automatic, own } = hemispheres[hemi], taken = new Set(own);
    labels.forEach((label, vertex) => {
      if (label !== automatic[vertex]) taken.add(label || automatic[vertex]);
    });
    return taken;
  }

  function listAreas(hemi, labels) {
    if (areEqual(labels, hemispheres[hemi].automatic)) return null;
    const taken = takenOver(hemi, labels), runs = new Map();
    for (let first = 0, last = 0; first < labels.length; first = ++last) {
      const label = labels[first];
      while (labels[last + 1] === label) last++;
      if (!label || (isFurther(label) && !taken.has(label))) continue;
      (runs.get(label) ?? runs.set(label, []).get(label)).push(last > first ? `${first}-${last}` : first);
    }
    return Object.fromEntries([...runs].sort(([a], [b]) => a - b).map(([label, all]) => [names[label], all.join(" ")]));
  }

  // Give back to each automatic further area that is not `drawn` what nothing else has taken.
  function withFurtherAreas(hemi, labels, drawn = new Set(labels)) {
    const { automatic } = hemispheres[hemi];
    const stays = names.map((_, label) => isFurther(label) && !drawn.has(label));
    return labels.map((label, vertex) => label || (stays[automatic[vertex]] ? automatic[vertex] : 0));
  }

  function readAreas(hemi, areas) {
    if (areas === null) return hemispheres[hemi].automatic;
    const labels = new Int32Array(hemispheres[hemi].automatic.length);
    for (const [name, runs] of Object.entries(areas)) {
      const label = labelOf(name);
      for (const run of runs.split(/\s+/).filter(Boolean)) {
        const [first, last = first] = run.split("-").map(Number);
        const isSound = /^\d+(-\d+)?$/.test(run) && first <= last && last < labels.length;
        if (!isSound || labels.subarray(first, last + 1).some(Boolean)) throw TypeError(run);
        labels.fill(label, first, last + 1);
      }
    }
    return withFurtherAreas(hemi, labels);
  }

  const eachSide = (make) => Object.fromEntries(Object.keys(hemispheres).map((hemi) => [hemi, make(hemi)]));

  const write = (state) => JSON.stringify({
    Format: data.format,
    Version: data.version,
    Participant: data.participant,
    Saved: new Date().toISOString(),
    Hemispheres: eachSide((hemi) => ({
      Verdict: state[hemi].verdict || null,
      Comment: state[hemi].comment,
      Mesh: hemispheres[hemi].mesh_digest,
      Results: hemispheres[hemi].results_digest,
      Vertices: state[hemi].labels.length,
      Areas: listAreas(hemi, state[hemi].labels),
    })),
  }, null, 2) + "\n";

  function parse(text) {
    const file = JSON.parse(text);
    if (file.Format !== data.format) throw TypeError(file.Format);
    if (file.Version !== data.version) throw Error(`It has version ${file.Version}, and this page reads ${data.version}.`);
    if (file.Participant !== data.participant) throw Error(`It belongs to ${file.Participant}, not to ${data.participant}.`);
    return eachSide((hemi) => {
      const side = file.Hemispheres[hemi], verdict = (side.Verdict ?? "").trim().toLowerCase();
      if (side.Mesh !== hemispheres[hemi].mesh_digest) throw Error("It was made on another mesh.");
      if (side.Results !== hemispheres[hemi].results_digest) {
        throw Error("It was made on other results, whose automatic labels differed from these.");
      }
      if (verdict && !data.verdicts.includes(verdict)) throw TypeError(verdict);
      return { verdict, comment: (side.Comment ?? "").trim(), labels: readAreas(hemi, side.Areas) };
    });
  }

  // Return the state in a file, or throw an error that says why it cannot be used here.
  function read(text) {
    const known = names.length;
    try {
      return parse(text);
    } catch (error) {
      names.length = known;
      throw error.constructor === Error ? error : Error("It is damaged, or is not a file of corrections.");
    }
  }

  return { areEqual, eachSide, labelOf, read, withFurtherAreas, write };
};
