project('cqdds', 'c',
  version: '0.4.0',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'b_ndebug=if-release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

subdir('src')

caches = ['__pycache__']
foreach folder : [
  '_analysis', '_api', '_base', '_cli', '_core', '_engine', '_methods', '_paper',
  '_problem', '_report', '_storage', '_study', '_analysis/reading',
  '_fit', '_fit/batch', '_fit/trace', '_workers',
]
  caches += folder / '__pycache__'
endforeach

install_subdir('cqdds',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: caches,
)
