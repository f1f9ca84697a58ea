export function find<Found extends Element = HTMLElement>(
  selector: string,
  root: ParentNode = document,
): Found {
  const found = root.querySelector<Found>(selector);
  if (!found) throw new Error(`The page has no ${selector}`);
  return found;
}

/** Creates an element. Strings among `children` become text nodes, never markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function onSubmit(form: HTMLElement, handle: () => void): void {
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    handle();
  });
}

/** Keeps one child of `parent` for each key, so that focus and playback survive a redraw. */
export class KeyedList<Item, View extends { readonly root: HTMLElement; show(item: Item): void }> {
  private readonly views = new Map<string, View>();

  constructor(
    private readonly parent: HTMLElement,
    private readonly create: (key: string) => View,
  ) {}

  get(key: string): View | undefined {
    return this.views.get(key);
  }

  show(items: ReadonlyMap<string, Item>): void {
    for (const [key, view] of this.views) {
      if (items.has(key)) continue;
      view.root.remove();
      this.views.delete(key);
    }
    for (const [key, item] of items) {
      const view = this.views.get(key) ?? this.create(key);
      if (!this.views.has(key)) this.parent.append(view.root);
      this.views.set(key, view);
      view.show(item);
    }
  }
}
