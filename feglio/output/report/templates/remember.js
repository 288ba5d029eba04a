// What the reader has chosen on this page is kept for as long as the tab is open. A browser may refuse to store it.
function recall() {
  try { return JSON.parse(sessionStorage.getItem(location.pathname)) ?? {}; } catch { return {}; }
}

function remember(choices) {
  try { sessionStorage.setItem(location.pathname, JSON.stringify(choices)); } catch { /* It is then forgotten. */ }
}
