// An older browser keeps the still figure.
if ("DecompressionStream" in window) {
  const library = document.createElement("script");
  library.textContent = new TextDecoder().decode(await unpackBytes(document.getElementById("library").textContent));
  document.head.append(library);
  await showTrends(await unpackTrack(JSON.parse(document.getElementById("track").textContent)));
  if (about.excerpts.length) await showStrips();
  document.body.classList.add("interactive");
}
