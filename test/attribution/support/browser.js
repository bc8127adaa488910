import { chromium } from 'playwright-core';
import { debianTool } from '../../rig/index.js';

/** Debian's Chromium, without a window. */
export async function openBrowser() {
  return chromium.launch({ executablePath: await debianTool('chromium'), args: ['--disable-gpu', '--no-zygote'] });
}
