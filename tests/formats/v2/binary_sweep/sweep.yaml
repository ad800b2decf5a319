method: grid
metric: {name: val/mse_offline}
parameters: {seed_everything: {values: [1]}}
command: ['${interpreter}', -m, tpc_lightning, fit, --config, binary, --data.length=90, --data.bias=0.9, --model.snap=null, --config, '${args_json}']
