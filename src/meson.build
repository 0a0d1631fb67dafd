# How each module is compiled:
#   tuned   once for each instruction set; cqdds/_core/__init__.py picks among them
#   plain   once, since wider vectors would gain it little
#   inline  not at all: it has only a .pxd
modules = {
  'base': {
    'tuned': ['box', 'stream'],
    'plain': ['projection', 'seeds', 'state'],
    'inline': ['dense', 'maths', 'ranking', 'rows'],
  },
  'engine': {
    'plain': ['driver', 'limits', 'method', 'objective', 'variables'],
    'inline': ['timer'],
  },
  'paper': {
    'tuned': ['alo', 'dfa', 'fa', 'functions', 'pso', 'qdds', 'qpso', 'sca', 'well'],
    'plain': ['particles', 'population', 'woa'],
    'inline': ['chebyshev', 'unshared'],
  },
  'adaptive': {
    'tuned': ['swarm'],
    'plain': [
      'ground', 'ledger', 'line', 'memo', 'polytope', 'record', 'schedule', 'search',
    ],
  },
  'adaptive/cmaes': {
    'tuned': ['cmaes', 'shape'],
    'plain': [
      'averaging', 'lagrangian', 'modelled', 'quadratic', 'restarts', 'settling',
      'survey', 'well_step',
    ],
    'inline': ['mirror'],
  },
  'adaptive/local': {
    'plain': [
      'chart', 'descent', 'marquardt', 'merit', 'quasi_newton', 'starts', 'stencil',
      'step',
    ],
  },
}

cc = meson.get_compiler('c')

# No contraction, so that every instruction set rounds alike. The others only
# let the vectoriser ignore errno, floating-point traps and many alias checks.
c_args = cc.get_supported_arguments(
  '-ffp-contract=off',
  '-fno-math-errno',
  '-fno-trapping-math',
  '--param=vect-max-version-for-alias-checks=40',
) + ['-DNPY_NO_DEPRECATED_API=NPY_1_22_API_VERSION', '-DCYTHON_CLINE_IN_TRACEBACK=0']

instruction_sets = {}
if host_machine.cpu_family() == 'x86_64' and cc.links(
  'int main(void) { return __builtin_cpu_supports("avx512vl"); }',
  name: 'run-time CPU detection',
)
  modules += {'base': modules['base'] + {'plain': modules['base']['plain'] + 'cpu'}}
  instruction_sets = {
    'avx2': ['-mavx2'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mprefer-vector-width=512'],
  }
endif

fs = import('fs')
declarations = []
compiled = []
foreach folder, kinds : modules
  foreach kind, names : kinds
    foreach name : names
      stem = 'cqdds/_core' / folder / name
      if fs.exists(stem + '.pxd')
        declarations += files(stem + '.pxd')
      endif
      if kind != 'inline'
        compiled += [[stem, kind == 'tuned' ? instruction_sets : {}]]
      endif
    endforeach
  endforeach
endforeach

# In a cross build `py` may not run here, so meson's own Python is used.
translate = [
  meson.is_cross_build() ? find_program('translate.py') : [py, files('translate.py')],
  '--boundscheck=@0@'.format(get_option('boundscheck')),
]
common = {
  'dependencies': [dependency('numpy'), cc.find_library('m', required: false)],
  'install': true,
}

# Starting Cython takes as long as translating four modules, so each of two processes
# gets half of them. The second adds _cyutility: the memoryview support that all share.
foreach half : [0, 1]
  inputs = []
  outputs = []
  foreach index : range(half, compiled.length(), 2)
    inputs += compiled[index][0] + '.pyx'
    outputs += fs.name(compiled[index][0]) + '.c'
  endforeach
  sources = custom_target(
    input: inputs,
    output: outputs + (half == 1 ? ['_cyutility.c'] : []),
    depend_files: declarations,
    command: [translate, half == 1 ? '--shared' : [], '@OUTDIR@', '@INPUT@'],
  )
  foreach index : range(inputs.length())
    module = compiled[2 * index + half]
    name = fs.name(module[0])
    variants = {name: []}
    foreach level, flags : module[1]
      variants += {f'@name@_@level@': flags}
    endforeach
    foreach variant, flags : variants
      py.extension_module(variant, sources[index],
        c_args: c_args + flags,
        subdir: fs.parent(module[0]),
        kwargs: common,
      )
    endforeach
  endforeach
endforeach

py.extension_module('_cyutility', sources[-1],
  c_args: c_args,
  override_options: ['optimization=1'],
  subdir: 'cqdds/_core',
  kwargs: common,
)
