# Compiled once: wider vectors would gain these little.
plain = ['alo', 'driver', 'line_phase', 'objective', 'population', 'well_step', 'woa']

# These do little for each point, so they are optimised lightly, which builds sooner.
light = [
  'adaptive', 'lagrangian', 'method', 'particles', 'phase', 'record', 'settling',
  'state', 'survey',
]

# Compiled once per instruction set. cqdds/_core/__init__.py picks among them.
tuned = [
  'box', 'dfa', 'fa', 'functions', 'pso', 'qdds', 'qpso', 'sca', 'shape', 'stream',
  'swarm_phase', 'well', 'well_phase',
]

# Inline code only.
headers = ['chebyshev', 'maths', 'mirror', 'ranking', 'rows']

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
  light += 'cpu'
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
  'subdir': 'cqdds/_core',
}

# Cython's memoryview support, built once instead of into every module.
py.extension_module('_cyutility',
  custom_target(output: '_cyutility.c', command: [cython, '--generate-shared=@OUTPUT@']),
  c_args: c_args,
  override_options: ['optimization=1'],
  kwargs: common,
)

# Starting Cython takes longer than translating a module, so it gets them in bulk.
fs = import('fs')
declarations = []
foreach name : headers + plain + light + tuned
  if fs.exists('cqdds/_core' / name + '.pxd')
    declarations += files('cqdds/_core' / name + '.pxd')
  endif
endforeach

foreach group : [plain + light, tuned]
  inputs = []
  outputs = []
  foreach name : group
    inputs += 'cqdds/_core' / name + '.pyx'
    outputs += name + '.c'
  endforeach
  sources = custom_target(
    input: inputs,
    output: outputs,
    depend_files: declarations,
    command: [
      cython, '--shared=cqdds._core._cyutility', '-I', meson.current_source_dir(),
      '@INPUT@', '-o', '@OUTDIR@',
    ],
  )
  foreach index : range(group.length())
    name = group[index]
    py.extension_module(name, sources[index],
      c_args: c_args,
      override_options: name in light ? ['optimization=1'] : [],
      kwargs: common,
    )
    foreach level, flags : name in tuned ? instruction_sets : {}
      py.extension_module(f'@name@_@level@', sources[index],
        c_args: c_args + flags + f'-DPyInit_@name@=PyInit_@name@_@level@',
        kwargs: common,
      )
    endforeach
  endforeach
endforeach
