// The browser's side of examples/service.py. Each answer from the service names the next step, and `follow` takes it.

import { requestVerdict } from "/ppia.js";

const ports = JSON.parse(document.documentElement.dataset.agentPorts);
const byId = (id) => document.getElementById(id);
let codeTicket;

async function post(path, form = {}) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(form) };
  try {
    return await (await fetch(path, request)).json();
  } catch {
    return { error: "the shop cannot be reached; try again" };
  }
}

async function follow(answer, timeout) {
  if (answer.next === "/verdict") {
    const skip = new AbortController();
    byId("skip").onclick = () => skip.abort();
    show("checking-view");
    // Ask once. With no token the service sends a code, so a blocked request can never make the sign-in loop.
    // A refusal has a token too. The service needs its stamp, so that one code is enough.
    const token = await requestVerdict(answer.ticket, { ports, timeout, signal: skip.signal });
    answer = await post("/verdict", { ticket: answer.ticket, verdict: token ?? "" });
  }
  if (answer.next === "/code") {
    codeTicket = answer.ticket;
    show("code-view");
  } else {
    await showAccount(answer);
  }
}

async function showAccount(last) {
  const account = await post("/account");
  if (!account.signed_in) return show("password-view", last.error ?? account.error);
  const how = (last.by ?? account.by) === "verdict" ? "Your device confirmed that it is you." : "You gave the code.";
  byId("user").textContent = account.signed_in;
  byId("outcome").textContent = `${last.address ? "Address changed." : "Signed in."} ${how}`;
  byId("outcome").hidden = Boolean(last.error);
  byId("account-view").address.value = account.address;
  show("account-view", last.error);
}

function show(id, problem) {
  for (const view of document.querySelectorAll("[id$=-view]")) view.hidden = view.id !== id;
  for (const secret of document.querySelectorAll("[name=password], [name=code]")) secret.value = "";
  for (const button of document.querySelectorAll("button")) button.disabled = false;
  byId("problem").hidden = !problem;
  byId("problem").textContent = problem ? `${problem}.` : "";
  if (id !== "account-view") byId(id).querySelector("input, button").focus();
}

/** Each ticket is good once, so a second click must wait for the next view. */
function on(id, type, step) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    for (const button of document.querySelectorAll("button")) button.disabled = true;
    step(event.currentTarget);
  });
}

on("password-view", "submit", async ({ user, password }) =>
  follow(await post("/password", { user: user.value.trim(), password: password.value })),
);
on("code-view", "submit", async ({ code }) => follow(await post("/code", { ticket: codeTicket, code: code.value.trim() })));
on("account-view", "submit", async ({ address }) => follow(await post("/address", { address: address.value })));
on("sign-out", "click", async () => follow(await post("/sign-out")));
on("new-phone", "click", async () => follow(await post("/new-phone")));
// The person chose this, so we can wait long enough for them to answer the browser's permission prompt.
on("retry", "click", async () => follow(await post("/retry", { ticket: codeTicket }), 30_000));

await showAccount({});
