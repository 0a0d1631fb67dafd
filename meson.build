project('cqdds', 'c', 'cython',
  version: '0.1.0',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

subdir('src')

install_subdir('cqdds',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['__pycache__', '_core/__pycache__', '_cli/__pycache__', '_report/__pycache__', '_study/__pycache__'],
)
