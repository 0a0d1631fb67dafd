# The tuned modules are compiled once for each instruction set, and
# cqdds/_core/__init__.py picks among them. Wider vectors would gain the others little.
modules = {
  'tuned': ['paper', 'population', 'surrogate', 'base', 'tape'],
  'plain': ['local', 'schedule', 'portfolio', 'fitting', 'batch', 'engine', 'baselines'],
}

cc = meson.get_compiler('c')

# No contraction, so that every instruction set rounds alike. The others turn the
# vectoriser on, and let it ignore errno, floating-point traps and many alias checks.
c_args = cc.get_supported_arguments(
  '-ffp-contract=off',
  '-ftree-vectorize',
  '-fvect-cost-model=dynamic',
  '-fno-math-errno',
  '-fno-trapping-math',
  '--param=vect-max-version-for-alias-checks=40',
) + ['-DNPY_NO_DEPRECATED_API=NPY_1_22_API_VERSION', '-DCYTHON_CLINE_IN_TRACEBACK=0']
c_args += '-DCQDDS_PAGE_LENGTH=' + (get_option('boundscheck') ? '0' : '4096')

# The rest of level 3 takes a third of the time, and only the random streams gain by it.
lighter = get_option('optimization') == '3' ? ['optimization=2'] : []

instruction_sets = {}
if host_machine.cpu_family() == 'x86_64' and cc.links(
  'int main(void) { return __builtin_cpu_supports("avx512vl"); }',
  name: 'run-time CPU detection',
)
  modules += {'plain': modules['plain'] + 'cpu'}
  instruction_sets = {
    'avx2': ['-mavx2'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mprefer-vector-width=512'],
  }
endif

# In a cross build `py` may not run here, so meson's own Python is used.
translate = [
  meson.is_cross_build() ? find_program('translate.py') : [py, files('translate.py')],
  '--boundscheck=@0@'.format(get_option('boundscheck')),
]
common = {
  'dependencies': [dependency('numpy'), cc.find_library('m', required: false)],
  'install': true,
  'subdir': 'cqdds/_core',
}

# Starting Cython takes as long as translating a module, so each kind has one process.
# The plain ones' adds _cyutility: the memoryview support that all share.
foreach kind, names : modules
  inputs = []
  outputs = []
  foreach name : names
    inputs += f'cqdds/_core/@name@.pyx'
    outputs += f'@name@.c'
  endforeach
  is_plain = kind == 'plain'
  sources = custom_target(
    input: inputs,
    output: outputs + (is_plain ? ['_cyutility.c'] : []),
    depfile: f'@kind@.d',
    command: [
      translate, is_plain ? '--shared' : [], '--depfile=@DEPFILE@', '@OUTDIR@', '@INPUT@',
    ],
  )
  foreach index : range(names.length())
    name = names[index]
    settings = common + {'override_options': name == 'base' ? [] : lighter}
    py.extension_module(name, sources[index], c_args: c_args, kwargs: settings)
    foreach level, flags : is_plain ? {} : instruction_sets
      py.extension_module(f'@name@_@level@', sources[index],
        c_args: c_args + flags,
        kwargs: settings,
      )
    endforeach
  endforeach
  if is_plain
    py.extension_module('_cyutility', sources[-1],
      c_args: c_args,
      override_options: ['optimization=1'],
      kwargs: common,
    )
  endif
endforeach
