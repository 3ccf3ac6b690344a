export interface VerdictOptions {
  /** Where the agent may listen. All are asked at once, for machines that several people share. Default: [7445]. */
  ports?: readonly number[];
  /** How long to wait, in milliseconds. Default: 4000. */
  timeout?: number;
  /** Ends the wait early, say when the person chooses the other factor. */
  signal?: AbortSignal;
}

/**
 * The agent's token for this page's origin, or null if there is none in time. It never rejects or retries.
 *
 * The token is a verdict or, after a refusal, a ticket. Send either to your server: only verifying it tells which.
 *
 * @param nonce Fresh from your server, 1 to 255 printable characters. Never take it from the page's URL.
 */
export function requestVerdict(nonce: string, options?: VerdictOptions): Promise<string | null>;
