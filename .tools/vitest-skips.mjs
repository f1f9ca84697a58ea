// A Vitest reporter that ends a run with the suites in which tests were skipped, and why.
// A skipped test looks like a passed one, so in CI it fails the run.

/** Tests that a `-t` pattern leaves out have no note, and count only in CI. */
function skipsByReason(modules) {
  const reasons = new Map();
  for (const module of modules) {
    for (const test of module.children.allTests('skipped')) {
      const reason = test.result().note ?? (process.env.CI && 'no reason given');
      if (!reason) continue;
      const counts = reasons.get(reason) ?? new Map();
      counts.set(module.relativeModuleId, (counts.get(module.relativeModuleId) ?? 0) + 1);
      reasons.set(reason, counts);
    }
  }
  return reasons;
}

export default class SkipReporter {
  onTestRunEnd(modules) {
    const reasons = skipsByReason(modules);
    if (reasons.size === 0) return;
    for (const [reason, counts] of reasons) {
      console.error(`Skipped (${reason}):`);
      for (const [file, count] of counts) console.error(`  ${file}: ${count}`);
    }
    console.error('\nTo install the missing programs and run every test: .ci/run');
    if (!process.env.CI) return;
    console.error('In CI, a skipped test is a failure.');
    process.exitCode = 1;
  }
}
