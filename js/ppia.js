// Asks the ppia agent on this machine for a verdict. docs/web.md describes the request and the browsers' rules.
//
// There is one way in, and the agent binds each verdict to the Origin that the browser sends. Do not add a fallback
// through a link, a redirect or a pasted token: a phishing page could relay any of those.

export async function requestVerdict(nonce, { ports = [7445], timeout = 4000, signal } = {}) {
  const stop = new AbortController();
  // A blocker, a permission prompt or a hung agent can leave a request open for ever, so we do not wait for fetch.
  const stopped = new Promise((resolve) => stop.signal.addEventListener("abort", () => resolve(null)));
  const giveUp = () => stop.abort();
  const timer = setTimeout(giveUp, timeout);
  try {
    if (signal?.aborted) return null;
    signal?.addEventListener("abort", giveUp);
    // Agents of other people on this machine refuse us, so the first token is from our own.
    return await Promise.race([stopped, Promise.any(ports.map((port) => ask(port, nonce, stop.signal)))]);
  } catch {
    return null;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", giveUp);
    giveUp();
  }
}

async function ask(port, nonce, signal) {
  // Not "localhost", which may also mean ::1, where another user could be listening.
  const response = await fetch(`http://127.0.0.1:${Number(port)}/verdict`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ nonce }),
    // Whoever holds the port learns no cookie and no path, and cannot send the request elsewhere.
    credentials: "omit",
    referrerPolicy: "origin",
    redirect: "error",
    signal,
  });
  const { decision, token } = await response.json();
  const accepted = response.status === 200 && decision === "accept";
  // A refusal's token is a ticket. The server needs its stamp, or it would ask for its second factor next time too.
  const refused = response.status === 403 && decision === "reject";
  if ((accepted || refused) && typeof token === "string" && token) return token;
  throw new Error("no token");
}
