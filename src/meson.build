# How each module is compiled:
#   tuned   once for each instruction set; cqdds/_core/__init__.py picks among them
#   plain   once, since wider vectors would gain it little
#   light   once and optimised lightly, which builds sooner; it does little for each point
#   inline  not at all: it has only a .pxd
modules = {
  'base': {
    'tuned': ['box', 'stream'],
    'plain': ['projection'],
    'light': ['state'],
    'inline': ['dense', 'maths', 'ranking', 'rows'],
  },
  'engine': {
    'plain': ['driver', 'objective'],
    'light': ['limits', 'method', 'variables'],
    'inline': ['timer'],
  },
  'paper': {
    'tuned': ['dfa', 'fa', 'functions', 'pso', 'qdds', 'qpso', 'sca', 'well'],
    'plain': ['alo', 'population', 'woa'],
    'light': ['particles'],
    'inline': ['chebyshev'],
  },
  'adaptive': {
    'tuned': ['swarm'],
    'plain': ['line', 'search'],
    'light': ['ground', 'memo', 'polytope', 'record', 'schedule'],
  },
  'adaptive/cmaes': {
    'tuned': ['cmaes', 'shape'],
    'plain': ['well_step'],
    'light': ['averaging', 'lagrangian', 'restarts', 'settling', 'survey'],
    'inline': ['mirror'],
  },
  'adaptive/local': {
    'plain': ['marquardt', 'stencil', 'step'],
    'light': ['descent', 'merit', 'quasi_newton'],
    'inline': ['chart'],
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
  modules += {'base': modules['base'] + {'light': modules['base']['light'] + 'cpu'}}
  instruction_sets = {
    'avx2': ['-mavx2'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mprefer-vector-width=512'],
  }
endif

checked = get_option('boundscheck') ? 'True' : 'False'
cython = [
  meson.get_compiler('cython').cmd_array(), '-3',
  '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(checked),
  '-X', 'wraparound=False,cdivision=True,cpow=True,auto_pickle=False,binding=False',
]
common = {
  'dependencies': [dependency('numpy'), cc.find_library('m', required: false)],
  'install': true,
}

# Cython's memoryview support, built once instead of into every module.
py.extension_module('_cyutility',
  custom_target(output: '_cyutility.c', command: [cython, '--generate-shared=@OUTPUT@']),
  c_args: c_args,
  override_options: ['optimization=1'],
  subdir: 'cqdds/_core',
  kwargs: common,
)

fs = import('fs')
declarations = []
foreach folder, kinds : modules
  foreach kind, names : kinds
    foreach name : names
      if fs.exists('cqdds/_core' / folder / name + '.pxd')
        declarations += files('cqdds/_core' / folder / name + '.pxd')
      endif
    endforeach
  endforeach
endforeach

foreach folder, kinds : modules
  compiled = []
  inputs = []
  outputs = []
  foreach kind : ['tuned', 'plain', 'light']
    foreach name : kinds.get(kind, [])
      compiled += [[name, kind]]
      inputs += 'cqdds/_core' / folder / name + '.pyx'
      outputs += name + '.c'
    endforeach
  endforeach
  # Starting Cython takes longer than translating a module, so it gets a folder at once.
  sources = custom_target(
    input: inputs,
    output: outputs,
    depend_files: declarations,
    command: [
      cython, '--shared=cqdds._core._cyutility', '-I', meson.current_source_dir(),
      '@INPUT@', '-o', '@OUTDIR@',
    ],
  )
  foreach index : range(compiled.length())
    name = compiled[index][0]
    kind = compiled[index][1]
    variants = {name: []}
    foreach level, flags : kind == 'tuned' ? instruction_sets : {}
      variants += {f'@name@_@level@': flags}
    endforeach
    foreach variant, flags : variants
      py.extension_module(variant, sources[index],
        c_args: c_args + flags,
        override_options: kind == 'light' ? ['optimization=1'] : [],
        subdir: 'cqdds/_core' / folder,
        kwargs: common,
      )
    endforeach
  endforeach
endforeach
