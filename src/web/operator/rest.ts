import type { Page, Problem } from '../api.ts';

const TOKEN_KEY = 'weir.token';
const TIMEOUT_MS = 10_000;

export class ApiError extends Error {
  constructor(readonly problem: Problem) {
    super(problem.detail);
  }
}

/** Stores the API token for this browser tab only. */
export function setToken(token: string): void {
  sessionStorage.setItem(TOKEN_KEY, token);
}

export function hasToken(): boolean {
  return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** Sends a GET to the REST API, or a POST if there is a body. */
export async function request<Reply>(path: string, body?: object): Promise<Reply> {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const response = await fetch(`v1/${path}`, {
    method: body ? 'POST' : 'GET',
    headers: { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (!response.ok) throw new ApiError(await response.json());
  return response.json();
}

export function list<Item>(path: string, limit: number): Promise<Page<Item>> {
  return request(`${path}?limit=${limit}`);
}

/** Turns a 404 into undefined, because a room or leg may end between being listed and being read. */
export function unlessGone(error: unknown): undefined {
  if (error instanceof ApiError && error.problem.status === 404) return undefined;
  throw error;
}
