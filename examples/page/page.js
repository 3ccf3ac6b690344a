// The browser's side of examples/shop.py. Each answer from the shop names the next step, and `follow` takes it.

import { requestVerdict } from "/ppia.js";

const byId = (id) => document.getElementById(id);
const ports = await call("/agent-ports");
let codeNonce;

/** Posts `form`, or gets the path if there is none. An answer with a `detail` is a refusal. */
async function call(path, form) {
  const request = form && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(form) };
  try {
    return await (await fetch(path, request)).json();
  } catch {
    return { detail: "the shop cannot be reached; try again" };
  }
}

async function follow(answer, timeout) {
  // The shop asks for a code at once where no verdict would do.
  byId("retry").hidden = answer.next !== "/verdict";
  if (answer.next === "/verdict") {
    const skip = new AbortController();
    byId("skip").onclick = () => skip.abort();
    show("checking-view");
    // Ask once. With no token the shop sends a code, so a blocked request can never make the sign-in loop.
    // A refusal has a token too. The shop needs its stamp, so that one code is enough.
    const token = await requestVerdict(answer.nonce, { ports, timeout, signal: skip.signal });
    answer = await call("/verdict", { nonce: answer.nonce, token: token ?? "" });
  }
  if (answer.next === "/code") {
    codeNonce = answer.nonce;
    show("code-view");
  } else {
    await showAccount(answer);
  }
}

async function showAccount(last) {
  const account = await call("/account");
  if (!account.signed_in) return show("password-view", last.detail);
  const how = (last.by ?? account.by) === "verdict" ? "Your device confirmed that it is you." : "You gave the code.";
  byId("user").textContent = account.signed_in;
  byId("outcome").textContent = `${last.address ? "Address changed." : "Signed in."} ${how}`;
  byId("outcome").hidden = Boolean(last.detail || last.invitation);
  byId("invitation").hidden = !last.invitation;
  byId("account-view").command.value = last.invitation ? `ppia enroll ${last.invitation}` : "";
  byId("account-view").address.value = account.address;
  const laptops = await call("/laptops");
  byId("laptops").replaceChildren(...(laptops.detail ? [] : laptops.map(laptopRow)));
  show("account-view", last.detail);
}

function laptopRow(device) {
  const row = byId("laptop").content.cloneNode(true);
  row.querySelector("code").textContent = device;
  on(row.querySelector("button"), "click", () => call("/lost-laptop", { device }));
  return row;
}

function show(id, problem) {
  for (const view of document.querySelectorAll("[id$=-view]")) view.hidden = view.id !== id;
  for (const secret of document.querySelectorAll("[name=password], [name=code]")) secret.value = "";
  for (const button of document.querySelectorAll("button")) button.disabled = false;
  byId("problem").hidden = !problem;
  byId("problem").textContent = problem ? `${problem}.` : "";
  if (id !== "account-view") byId(id).querySelector("input, button").focus();
}

/** Each nonce is good once, so a second click must wait for the next view. */
function on(element, type, request, timeout) {
  element.addEventListener(type, async (event) => {
    event.preventDefault();
    for (const button of document.querySelectorAll("button")) button.disabled = true;
    await follow(await request(element), timeout);
  });
}

on(byId("password-view"), "submit", ({ user, password }) =>
  call("/password", { user: user.value.trim(), password: password.value }),
);
on(byId("code-view"), "submit", ({ code }) => call("/code", { nonce: codeNonce, code: code.value.trim() }));
on(byId("account-view"), "submit", ({ address }) => call("/address", { address: address.value }));
for (const id of ["add-laptop", "new-phone", "sign-out"]) on(byId(id), "click", () => call(`/${id}`, {}));
// The person chose this, so we can wait long enough for them to answer the browser's permission prompt.
on(byId("retry"), "click", () => call("/retry", { nonce: codeNonce }), 30_000);

await showAccount({});
