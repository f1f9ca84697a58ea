import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

/** The programs that tests run beside Weir, and the Debian packages that provide them. */
const PACKAGES = {
  tshark: 'tshark',
  ffmpeg: 'ffmpeg',
  ffprobe: 'ffmpeg',
  'gst-launch-1.0':
    'gstreamer1.0-tools gstreamer1.0-plugins-base gstreamer1.0-plugins-good gstreamer1.0-plugins-bad gstreamer1.0-libav',
  chromium: 'chromium',
  rtpengine: 'rtpengine-daemon',
  janus: 'janus',
  prometheus: 'prometheus',
  promtool: 'prometheus',
  'redis-server': 'redis-server',
  openssl: 'openssl',
  'systemd-analyze': 'systemd',
};

/** The path of a system peer. A missing one fails the test, because a skipped check looks like a passed one. */
export function requirePeer(name: keyof typeof PACKAGES, searchPath = process.env.PATH ?? ''): string {
  const folders = searchPath.split(delimiter).filter(Boolean);
  const path = folders.map((folder) => join(folder, name)).find(isExecutable);
  if (path) return path;
  throw new Error(
    `This test needs ${name}, which is not on the PATH. Install it: sudo apt-get install ${PACKAGES[name] ?? name}`,
  );
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
