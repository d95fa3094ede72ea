"""The methods of Lokhov and Misiakiewicz: pooled DMP, exact maximum likelihood and HTS."""
