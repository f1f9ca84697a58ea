import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { ffmpeg, readOgg } from '../audio/ffmpeg.ts';

const TEXT = 'Seven,engineers,are,all,on,the,line,and,arguing,about,whose,turn,it,is,to,speak';
export const speech = (voice: string) => `flite=text='${TEXT}':voice=${voice}`;

/** What members of a mix send. The noise is at about -65 dBov. */
const SOURCES = {
  slt: speech('slt'),
  rms: speech('rms'),
  awb: speech('awb'),
  noise: 'anoisesrc=amplitude=0.001:duration=4:seed=1',
};

export type Clip = keyof typeof SOURCES;

const made = new Set<Clip>();

/** The path of a file of Opus packets, 20 ms at 32 kbit/s, each after a byte that gives its length. */
export function clipFile(clip: Clip): string {
  const path = fileURLToPath(new URL(`../../build/${clip}.clip`, import.meta.url));
  if (made.has(clip)) return path;
  const ogg = ffmpeg(
    `-f lavfi -i ${SOURCES[clip]} -ar 48000 -c:a libopus -application voip -b:a 32k -f ogg -`,
  );
  // The first two are Ogg's headers.
  const packets = readOgg(ogg).slice(2);
  writeFileSync(path, Buffer.concat(packets.flatMap((packet) => [Buffer.of(packet.length), packet])));
  made.add(clip);
  return path;
}
