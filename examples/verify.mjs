// Checks the token on standard input with jose, from npm. For a good verdict, it prints the claims and exits 0.
//
// NODE_EXTRA_CA_CERTS=ca.pem node verify.mjs https://localhost:7444 AUDIENCE NONCE USER [STAMP...]
//
// Otherwise it exits 1, so ask for your second factor. If it printed a `stamp`, keep that once the factor has passed.

import { text } from "node:stream/consumers";
import { createRemoteJWKSet, jwtVerify } from "jose";

const [carrier, audience, nonce, user, ...stamps] = process.argv.slice(2);

function deny(error, stamp) {
  console.log(JSON.stringify({ error, stamp }));
  throw new Error(`${error}: once your second factor has passed, add ${stamp} to this user's stamps`);
}

try {
  if (!(audience && nonce && user)) throw new Error("give the carrier's URL, the audience, the nonce and the user");
  const keys = createRemoteJWKSet(new URL("/.well-known/jwks.json", carrier), { timeoutDuration: 30_000 });
  const { payload } = await jwtVerify((await text(process.stdin)).trim(), keys, {
    algorithms: ["EdDSA"],
    requiredClaims: ["exp"],
    clockTolerance: 60,
  });
  // A ticket and a stamped verdict keep these three claims one level down, where jose does not look for them.
  const { ticket, stamped, ...outer } = payload;
  const claims = { ...outer, ...stamped, ...ticket };
  for (const [name, expected] of Object.entries({ aud: audience, sub: user, nonce })) {
    if (claims[name] !== expected) throw new Error(`the token has another "${name}"`);
  }
  // Only now is the stamp known to be from this sign-in.
  if (ticket) deny("refused", ticket.stamp);
  if (stamped && !stamps.includes(stamped.stamp)) deny("unconfirmed", stamped.stamp);
  console.log(JSON.stringify(claims));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
