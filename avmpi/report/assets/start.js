// An older browser keeps the still figure.
if ("DecompressionStream" in window) {
  const library = document.createElement("script");
  const packed = document.getElementById("library").textContent; // empty in a page with nothing to zoom
  if (packed) library.textContent = new TextDecoder().decode(await unpackBytes(packed));
  document.head.append(library);
  const track = JSON.parse(document.getElementById("track").textContent); // null in a result of periods only
  if (track) await showTrends(await unpackTrack(track));
  if (about.excerpts.length) await showStrips();
  document.body.classList.add("interactive");
}
