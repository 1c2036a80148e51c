import { byId } from './dom.ts';

const STORAGE_KEY = 'tiercache-theme';

export function setUpThemes(): void {
  const select = byId('theme', HTMLSelectElement);
  const apply = () => {
    document.documentElement.dataset.theme = select.value;
  };
  select.addEventListener('change', apply);
  try {
    select.value = localStorage.getItem(STORAGE_KEY) ?? 'system';
    select.addEventListener('change', () => localStorage.setItem(STORAGE_KEY, select.value));
  } catch {
    // The browser forbids storage, so the choice lasts as long as the page.
  }
  apply();
}
