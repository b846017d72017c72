// An older browser keeps the still figure.
if ("DecompressionStream" in window) {
  const library = document.createElement("script");
  library.textContent = new TextDecoder().decode(await unpackBytes(document.getElementById("library").textContent));
  document.head.append(library);
  const track = JSON.parse(document.getElementById("track").textContent); // null in a result of periods only
  if (track) await showTrends(await unpackTrack(track));
  if (about.excerpts.length) await showStrips();
  document.body.classList.add("interactive");
}
