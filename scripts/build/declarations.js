import { dirname, relative, resolve, sep } from 'node:path';
import ts from 'typescript';

const SPECIFIER = /(?<=\b(?:from |import |import\()['"])(?:\.\.?\/|@tiercache\/)[^'"]+/g;

/** Writes dist/types/<workspace>/src/**.d.ts for `entryPoints` and all that they import. */
export function emitDeclarations(entryPoints) {
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
  const options = {
    ...ts.parseJsonConfigFileContent(config, ts.sys, process.cwd()).options,
    noEmit: false,
    declaration: true,
    emitDeclarationOnly: true,
    stripInternal: true,
    rootDir: resolve('packages'),
    outDir: resolve('dist/types'),
  };

  // The compiler emits nothing for a file that it reached through node_modules, as it reaches the other workspaces,
  // unless that file is a root too. So a first pass finds the files.
  const roots = ts
    .createProgram(entryPoints, { ...options, noLib: true, types: [] })
    .getSourceFiles()
    .filter((file) => !file.isDeclarationFile)
    .map((file) => resolve(file.fileName));

  const { diagnostics } = ts.createProgram(roots, options).emit(undefined, (path, text, _bom, _onError, [source]) => {
    const importer = resolve(source.fileName);
    ts.sys.writeFile(
      path,
      text.replace(SPECIFIER, (specifier) => installedSpecifier(specifier, importer, options)),
    );
  });
  if (diagnostics.length > 0) throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost(options)));
}

/** An installed package has neither workspaces nor .ts files, so both kinds of import become relative .js paths. */
function installedSpecifier(specifier, importer, options) {
  const { resolvedModule } = ts.resolveModuleName(specifier, importer, options, ts.sys);
  if (!resolvedModule) throw new Error(`${importer}: cannot resolve ${specifier}`);
  const path = relative(dirname(importer), resolvedModule.resolvedFileName).replaceAll(sep, '/');
  return `${path.startsWith('.') ? '' : './'}${path.replace(/\.ts$/, '.js')}`;
}
