// npm run soak -- [--hours 24] [--minutes 20]. Zero leaves that part out. See docs/testing.md.
import { parseArgs } from 'node:util';
import { soakReal } from './real.ts';
import { checkSoak } from './verdict.ts';
import { soakVirtual } from './virtual.ts';

const { values } = parseArgs({
  options: { hours: { type: 'string', default: '24' }, minutes: { type: 'string', default: '20' } },
});
const [hours, minutes] = [Number(values.hours), Number(values.minutes)];
if (!(hours >= 0 && minutes >= 0)) {
  console.error('--hours and --minutes must be numbers, 0 or more');
  process.exit(2);
}

function conclude(name: string, result) {
  console.log(name, result);
  checkSoak(result);
}

for (const mode of hours > 0 ? ['translator', 'sfu', 'mixer'] : [])
  conclude(`${mode}, ${hours} virtual hours:`, soakVirtual(mode, hours));
if (minutes > 0) conclude(`A real server, ${minutes} minutes:`, await soakReal(60 * minutes));
