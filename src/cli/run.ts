import { CommanderError } from 'commander';
import { messageOf, problem, SignetError } from '../util/errors.js';
import { escapeControls } from '../util/text.js';
import { ConfigErrorsFound, printFindings, UsageError } from './output.js';
import { program } from './program.js';

// Write errors are ignored, because the next program in a pipeline, such as `head`, might close the pipe early.
process.stdout.on('error', () => undefined);

try {
  await program.parseAsync();
} catch (thrown) {
  // The exit status is 2 for a mistake in the command line, and 1 for any other failure.
  process.exitCode = 1;
  // Commander has already printed its message. It also throws after --help and --version, with exit code 0.
  if (thrown instanceof CommanderError) process.exitCode = thrown.exitCode === 0 ? 0 : 2;
  else if (thrown instanceof UsageError) {
    process.stderr.write(`error: ${escapeControls(thrown.message)}\n`);
    process.exitCode = 2;
  } else {
    const thrownProblem = thrown instanceof SignetError ? thrown.problem : problem('INTERNAL_ERROR', messageOf(thrown));
    printFindings(
      thrown instanceof ConfigErrorsFound ? thrown.findings : { problems: [thrownProblem], warnings: [] },
      process.stderr,
    );
  }
}
