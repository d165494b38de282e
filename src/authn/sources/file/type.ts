import type { UserSourceType } from '../source-type.js';
import { fileUsersSchema } from './schema.js';
import { FileUserSource } from './source.js';

export const fileSourceType: UserSourceType<typeof fileUsersSchema, FileUserSource> = {
  schema: fileUsersSchema,
  async load(settings, loader) {
    const file = await loader.usersFile(['file'], settings.file);
    return file && new FileUserSource(file.users, file.path);
  },
};
