import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { debianTool, scratchFolder } from '../../rig/index.js';

/** Debian's Chromium, without a window. It uses the fonts that were unpacked with it, because a machine may have none. */
export async function openBrowser() {
  const executablePath = await debianTool('chromium');
  const folder = scratchFolder('fonts');
  const [fonts, FONTCONFIG_FILE] = [join(executablePath, '../../../share/fonts'), join(folder, 'fonts.conf')];
  writeFileSync(FONTCONFIG_FILE, `<fontconfig><dir>${fonts}</dir><cachedir>${folder}</cachedir></fontconfig>`);
  const env = { ...process.env, FONTCONFIG_FILE };
  return chromium.launch({ executablePath, env, args: ['--disable-gpu', '--no-zygote'] });
}
