// Checks the verdict on standard input with jose, from npm, and prints its claims.
//
// NODE_EXTRA_CA_CERTS=ca.pem node verify.mjs https://localhost:7444 AUDIENCE NONCE USER

import { text } from "node:stream/consumers";
import { createRemoteJWKSet, jwtVerify } from "jose";

const [carrier, audience, nonce, user] = process.argv.slice(2);

try {
  if (!(audience && nonce && user)) throw new Error("give the carrier's URL, the audience, the nonce and the user");
  const keys = createRemoteJWKSet(new URL("/.well-known/jwks.json", carrier), { timeoutDuration: 30_000 });
  const { payload } = await jwtVerify((await text(process.stdin)).trim(), keys, {
    algorithms: ["EdDSA"],
    audience,
    subject: user,
    requiredClaims: ["exp"],
    clockTolerance: 60,
  });
  if (payload.nonce !== nonce) throw new Error("the verdict answers another nonce");
  console.log(JSON.stringify(payload));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
